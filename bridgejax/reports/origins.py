"""Where a forecast came from: the model, the sample, the seeds and the warnings."""

from collections.abc import Iterator

from bridgejax.errors import listing
from bridgejax.inference.posterior import Posterior
from bridgejax.scenarios.result import Forecast

_UNRECORDED = "not recorded"


def posterior_facts(posterior: Posterior) -> Iterator[tuple[str, str]]:
    """Pairs of a heading and a text."""
    model = posterior.model
    dates = posterior.data.index
    diagnostics = posterior.diagnostics
    yield "Model", f"{model.name}, of {listing(model.observables, most=60)}"
    if model.terms.logged:
        yield "Logs", listing(model.terms.logged, most=60)
    if floors := model.terms.floors:
        yield "Floors", listing((f"{n} at {x:g}" for n, x in floors.items()), most=60)
    yield "Sample", f"{dates[0]} to {dates[-1]} ({len(dates):,} periods)"
    yield "Estimate", posterior._headline()
    keys = [diagnostics[x] for x in ("reduced_form_key", "key") if x in diagnostics]
    yield "Seed of the estimate", ", identified with ".join(keys) or _UNRECORDED


def forecast_facts(label: str, forecast: Forecast) -> tuple[str, str]:
    """A heading, and how the paths were drawn."""
    diagnostics = forecast.diagnostics
    text = f"{len(forecast):,} paths by the method {forecast.method!r}, "
    text += diagnostics.get("key", f"seed {_UNRECORDED}")
    if diagnostics.get("parameters_updated"):
        text += "; the parameters learn from the scenario"
    return f"Paths of {label}", text


def warnings_of(forecast: Forecast) -> list[str]:
    """Those of its estimate and its own. Files of version 0.1.0 recorded none."""
    messages = list(forecast.posterior.diagnostics.get("warnings", []))
    if "warnings" not in forecast.diagnostics:
        return [*messages, "A forecast was saved without a record of its warnings."]
    return messages + list(forecast.diagnostics["warnings"])
