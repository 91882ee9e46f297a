"""Every word in the manuals of Dynare 5 and 6, and what becomes of it here.

A word is heeded, or harmless, or else it changes numbers and is refused. The table then
says which numbers, and so when it is refused:

    model       wherever it stands
    experiment  if it comes before the first stoch_simul or estimation
    values      if the model needs a value that was set before it
    solution, likelihood, responses, moments, decomposition, forecast, simulation
                when that is asked for while it is in force

A harmless word tunes an algorithm, shapes the output, or belongs to a command that only
reports. `name/6` is known to that version alone. `name=10` changes nothing at that
value, and any other word at zero. A field is one of `options_`, as most options are.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from bridgejax.dynare.source import Place
from bridgejax.errors import ModelError, warn

_TABLE = """
declaration: heeded: var varexo varexo_det parameters predetermined_variables
  model_local_variable trend_var log_trend_var change_type varobs external_function
block: heeded: model steady_state_model initval endval histval shocks estimated_params
  estimated_params_init estimated_params_bounds estimated_params_remove/6
  observation_trends conditional_forecast_paths verbatim
block: heeded: optim_weights osr_params_bounds
block: heeded: shock_groups
block: harmless: init2shocks
  svar_identification epilogue matched_moments matched_irfs/6 matched_irfs_weights/6
  generate_irfs heteroskedastic_shocks pac_target_info/6
block: model, bounds on a planner's choices: ramsey_constraints
block: model, the editing of a model: model_replace/6
block: values: homotopy_setup
block: likelihood: irf_calibration moment_calibration filter_initial_state
  deterministic_trends priors
block: heeded: mshocks occbin_constraints
command: heeded: steady check stoch_simul estimation shock_decomposition forecast
  conditional_forecast plot_conditional_forecast unit_root_vars model_options/6
command: harmless: resid model_info model_diagnostics periods/5
  evaluate_planner_objective occbin_write_regimes identification
  dynare_sensitivity sensitivity/6 calib_smoother model_comparison
  realtime_shock_decomposition plot_shock_decomposition squeeze_shock_decomposition
  initial_condition_decomposition save_params_and_steady_state dynatype dynasave
  dsample set_time prior_function posterior_function write_latex_dynamic_model
  write_latex_static_model write_latex_original_model write_latex_steady_state_model
  write_latex_parameter_table write_latex_definitions write_latex_prior_table
  collect_latex_files generate_trace_plots print_bytecode_dynamic_model
  print_bytecode_static_model bvar_density bvar_forecast bvar_irf sbvar svar
  svar_global_identification_check markov_switching ms_estimation ms_simulation
  ms_compute_mdd ms_compute_probabilities ms_irf ms_forecast ms_variance_decomposition
  var_model trend_component_model var_expectation_model pac_model compilation_setup
command: heeded: planner_objective ramsey_model ramsey_policy discretionary_policy
  osr osr_params
command: heeded: occbin_setup occbin_solver occbin_graph
command: model, the editing of a model: model_remove/6 var_remove/6
command: heeded: simul perfect_foresight_setup perfect_foresight_solver rplot
  perfect_foresight_with_expectation_errors_setup/6
  perfect_foresight_with_expectation_errors_solver/6
command: experiment, an extended path: extended_path det_cond_forecast
command: values: method_of_moments load_params_and_steady_state initval_file
command: heeded: data
command: likelihood: varexobs
command: forecast: histval_file smoother2histval
function: heeded: set_param_value
function: values: set_shock_stderr_value
function: harmless: get_param_by_name get_shock_stderr_by_name get_mean get_irf
  get_smooth get_update set_dynare_seed dynare_version internals prior skipline dyntable
  dyn_latex_table trace_plot mh_autocorrelation_function search dplot/6
  display_parameter_values/6 collapse_figures_in_tabgroup/6
  send_endogenous_variables_to_workspace/6 send_exogenous_variables_to_workspace/6
  send_irfs_to_workspace/6
first line: heeded: -D -I transform_unary_ops
first line: model, the editing of a model: exclude_eqs include_eqs
first line: harmless: noclearall onlyclearglobals debug notmpterms savemacro onlymacro
  linemacro nolinemacro noemptylinemacro onlymodel nolog output language
  params_derivs_order nowarn notime json jsonstdout onlyjson jsonderivsimple warn_uninit
  console nograph nointeractive nopathchange nopreprocessoroutput mexext matlabroot
  parallel conffile parallel_follower_open_mode/6 parallel_slave_open_mode parallel_test
  parallel_use_psexec nostrict fast minimal_workspace compute_xrefs stochastic use_dll
  nocommutativity
option: heeded: deflator log_deflator growth_factor log_growth_factor log/6 long_name
  var varexo varexo_det parameters overwrite use_calibration order qz_criterium
  loglinear irf irf_shocks ar hp_filter nograph noprint print nomoments nocorr
  nofunctions nodecomposition datafile xls_sheet xls_range first_obs nobs presample
  prefilter logdata lik_init diffuse_filter mode_file prior_trunc bayesian_irf forecast
  parameter_set controlled_varexo
option: heeded: instruments planner_discount
option: heeded: pruning drop relative_irf bandpass_filter
option: solution: partial_information
option: heeded: learnt_in/6 lmmcp endval_steady/6 constant_simulation_length/6
  relative_to_initval/6 surprise simul_periods simul_check_ahead_periods
option: heeded: use_shock_groups file
option: simulation: linear_approximation homotopy_max_completion_share=1/6
option: likelihood: dsge_var endogenous_prior conditional_likelihood/6
  heteroskedastic_filter
option: moments: one_sided_hp_filter
option: decomposition: init_state
option: harmless: adaptive_mh_draws add_flags add_libs add_tiny_number_to_cholesky/6
  additional_optimizer_steps advanced aim_solver all_values_required alpha
  alpha2_redform alpha2_rmse alpha2_stab alpha_rmse analytic_derivation
  analytic_derivation_mode analytic_jacobian analytic_standard_errors auxiliary_model
  auxname/6 balanced_growth_test_tol bartlett_kernel_lag beta block block_dynamic/6
  block_static/6 bounded_shock_support brooks_gelman_plotrows/6 burnin bytecode chain
  checks_via_subsets coefficients coefficients_prior_hyperparameters colormap compiler
  conditional_variance_decomposition conf_sig consider_all_endogenous
  consider_all_endogenous_and_auxiliary consider_only_observed
  contemp_reduced_form contemporaneous_correlation
  convergence_ending_value convergence_increment_value convergence_starting_value
  cova_compute cpf_weights cross_restrictions cutoff data_obs_nbr detail_plot diff
  differentiate_forward_vars diffuse_kalman_tol dirname discount discretionary_tol
  distribution_approximation dr dr_cycle_reduction_tol dr_display_tol
  dr_logarithmic_reduction_maxiter dr_logarithmic_reduction_tol dsge_varlag
  duration endogenous_terminal_period eqtags equations
  error_band_percentiles expression fast_kalman_filter fast_realtime fig_name file_tag
  filename filter_algorithm filter_covariance filter_decomposition filter_step_ahead
  filter_use_relaxation filtered_probabilities filtered_theoretical_moments_grid
  filtered_vars final_subperiod final_year first_deriv_provided first_simulation_period
  flip free_parameters freq from_initval_to_endval/6 fsolve_options/6 function
  function_convergence_criterion geweke_interval graph graph_format grid_nbr growth
  gsa_sample_file gsig2_lmdm homotopy_exclude_varexo/6 homotopy_force_continue
  homotopy_initial_step_size/6 homotopy_linearization_fallback/6
  homotopy_marginal_linearization_fallback/6
  homotopy_min_step_size/6 homotopy_mode homotopy_step_size_increase_success_count/6
  homotopy_steps horizon hp_ngrid huge_number hybrid identification ilptau incidence
  infile init2shocks initial_subperiod initial_year interactive invars
  irf_matching_file/6 irf_plot_threshold istart_rmse k_order_solver kalman_algo
  kalman_tol keep_kalman_algo_if_singularity_is_detected kind/6 ksstat_redform last_obs
  last_simulation_period/6 lik_algo lik_only likelihood_check_ahead_periods
  likelihood_curb_retrench likelihood_inversion_filter likelihood_max_kalman_iterations
  likelihood_maxit likelihood_periodic_solution likelihood_periods
  likelihood_piecewise_kalman_filter linear load_ident_files
  load_mh_file load_redform load_results_after_load_mh load_rmse load_stab
  logtrans_redform lyapunov lyapunov_complex_threshold lyapunov_doubling_tol
  lyapunov_fixed_point_tol marginal_density markowitz max_block_iterations
  max_dim_cova_group max_dim_subsets_groups max_iterations_increment_value
  max_iterations_starting_value max_nrows max_number_of_stages
  max_repeated_optimization_runs maxit mcmc_jumping_covariance mdd_proposal_draws
  mdd_use_mean_center median mfs mh_conf_sig mh_drop mh_init_scale
  mh_init_scale_factor/6 mh_initialize_from_previous_mcmc
  mh_initialize_from_previous_mcmc_directory mh_initialize_from_previous_mcmc_prior
  mh_initialize_from_previous_mcmc_record mh_jscale mh_nblocks
  mh_posterior_mode_estimation mh_recover mh_replic mh_tune_guess mh_tune_jscale
  minimal_solving_periods mode_check mode_check_neighbourhood_size
  mode_check_number_of_points mode_check_symmetric_plots mode_compute model_name
  mom_method moments_varendo morris morris_nliv morris_ntra name namendo namexo
  namlagendo nargs neighborhood_width nlags no_bayesian_prior no_create_init
  no_error_bands no_homotopy no_identification_minimal no_identification_moments
  no_identification_reducedform no_identification_spectrum no_identification_strength
  no_init_estimation_check_first_obs no_posterior_kernel_density no_static nocheck
  noconstant nodiagnostic nodisplay nomodelsummary/6 non_zero
  nonlinear_filter_initialization normalize_jacobians nsam number_of_lags
  number_of_large_perturbations number_of_particles
  number_of_posterior_draws_after_perturbation number_of_regimes
  number_of_small_perturbations opt_algo optim outfile output_file_tag outvars
  parallel_local_files parameter_convergence_criterion parameter_uncertainty
  particle_filter_options penalized_estimator period periods pfilt_rmse
  planner_discount_latex_name plot_end_date plot_init_date plot_priors posterior_graph
  posterior_max_subsample_draws posterior_nograph posterior_sampler_options
  posterior_sampling_method ppost pprior prior_mc prior_range proposal_approximation
  proposal_lower_bound proposal_type proposal_upper_bound pvalue_corr pvalue_ks
  qz_zero_threshold raftery_lewis_diagnostics raftery_lewis_qrs
  random_function_convergence_criterion random_parameter_convergence_criterion
  real_time_smoothed realtime redform regime regimes replic
  resampling resampling_method resampling_threshold rescale_prediction_error_covariance
  restrictions rmse robust_lin_solve sampling_draws save_draws save_realtime
  schur_vec_tol screen_shocks se_tolx second_deriv_provided seed selected_variables_only
  series shock_draws shocks_per_parameter silent_optimizer simul
  simul_curb_retrench simul_debug
  simul_max_check_ahead_periods/6 simul_maxit simul_periodic_solution
  simul_replic simul_reset_check_ahead_periods/6 simulation_file_tag simulation_method/6
  simulation_multiple smoothed_state_uncertainty smoother smoother_check_ahead_periods
  smoother_curb_retrench smoother_inversion_filter smoother_max_check_ahead_periods/6
  smoother_maxit smoother_periodic_solution smoother_periods
  smoother_piecewise_kalman_filter smoother_redux solve_algo solver_periods
  specification spectral_density stab stack_solve_algo static static_mfs/6
  steady_markowitz/6 steady_maxit/6 steady_solve_algo/6 steady_tolf/6 steady_tolx/6
  steadystate structural sub_draws substitute_flags substitute_libs sylvester/5
  sylvester_fixed_point_tol/5 taper_steps targets tex thinning_factor threshold_redform
  time_shift tol_deriv tol_rank tol_sv tolf tolx type use_dll
  use_penalized_objective_for_hessian
  use_univariate_filters_if_singularity_is_detected useautocorr var_rmse variances
  verbose vintage weighting_matrix weighting_matrix_scaling_factor with_epilogue
  write_equation_tags write_xls
field: solution: aces_solver ramsey_policy discretionary_policy logged_steady_state
field: likelihood: harvey_scale_factor=10 varobs trend_coeffs dataset prior_restrictions
  endogenous_prior_restrictions
field: responses: irf_opt
field: moments: bandpass
field: harmless: bayesian_th_moments bnlms bvar bvar_prior_decay bvar_prior_flat
  bvar_prior_lambda bvar_prior_mu bvar_prior_omega bvar_prior_tau bvar_prior_train
  bvar_replic cmaes conditional_forecast conditional_variance_decomposition_dates
  console_mode convergence csminwel debug dp dr_cycle_reduction dr_logarithmic_reduction
  dynatol endo_vars_for_moment_computations_in_estimation ep estimation figures
  forecasts gmhmaxlik gpu gradient_epsilon gradient_method graph_save_formats graphics
  gstep hessian impulse_responses initial_condition_decomp initial_date initial_period
  initialize_estimated_parameters_with_the_prior_mode initval_file jacobian_flag
  jacobian_tolerance kalman kalman_filter_mex lcppath lyapunov_db lyapunov_fp
  lyapunov_srs marginal_data_density maximumnumberofmegabytes maxnumberofbytes mcppath
  me_plot_tol mh_autocorrelation_function_size mh_nblck minimal_workspace mom ms newrat
  nk no_graph nointeractive nonlinear_filter number_of_grid_points_for_kde occbin
  opt_gsa optim_opt options_ident osr pac parallel parallel_info paramsubset particle
  particleswarm pfwee plot_shock_decomp prior_analysis_endo_var_list prior_draws
  prior_interval ramsey recursive_estimation_restart riccati_tol rplottype rwgmh saopt
  scalv shock_decomp simplex simpsa slowc smc_posterior_mode_estimation smpl
  solve_randomize_initial_guess solve_tolf solve_tolx solveopt spectraldensity steady
  steadystate_check_flag steadystate_flag steadystate_partial sylvester_fp
  terminal_condition threads timeless timing trace_plot_ma
  trust_region_initial_step_bound_factor use_calibration_initialization
  use_mh_covariance_matrix varlist varobs_id verbosity xtick xticklabel
  zero_moments_tolerance
"""

HEEDED = "heeded"
HARMLESS = "harmless"
MODEL = "model"
VALUES = "values"


class Keyword(NamedTuple):
    """One entry of the table.

    Attributes:
        effect: heeded, harmless, or the numbers that it changes.
        subject: what it asks for, if the table says so.
        neutral: the value at which it changes nothing.
        version: the only one of Dynare that knows it, or None.
    """

    effect: str
    subject: str
    neutral: float
    version: int | None

    def refusal(self, name: str, place: Place) -> ModelError:
        """The error for its use at a place."""
        if self.subject:
            return place.error(
                f"{name} asks for {self.subject}, which is not supported."
            )
        return place.error(
            f"{name} changes Dynare's {self.effect}, and is not supported. Remove it "
            "to go on without it."
        )


def _of_kind(*kinds: str) -> dict[str, Keyword]:
    keywords = {}
    for row in re.split(r"\n(?! )", _TABLE.strip()):
        kind, verdict, words = row.split(":")
        effect, _, subject = verdict.strip().partition(", ")
        for word in words.split() if kind in kinds else ():
            word, _, version = word.partition("/")
            name, _, neutral = word.partition("=")
            only_in = int(version) if version else None
            keywords[name] = Keyword(effect, subject, float(neutral or 0), only_in)
    return keywords


DECLARATIONS = _of_kind("declaration")
#: These run up to `end;`.
BLOCKS = _of_kind("block")
#: The words with which a statement begins. Any other begins a line of MATLAB.
STATEMENTS = _of_kind("declaration", "block", "command")
#: Those of Dynare's own that a line of MATLAB may call.
FUNCTIONS = _of_kind("function")
#: In lower case. An option stays in force as a field, so that they are one namespace.
OPTIONS = _of_kind("option", "field")
FIRST_LINE = _of_kind("first line")


def not_known(place: Place, kind: str, name: str) -> str:
    """The warning for a word that is not in the table."""
    return (
        f"{place}: The {kind} {name} is not one of Dynare 5 or 6, and is passed over. "
        "If it changes the numbers, these differ from Dynare's."
    )


def only_version(keywords: Iterable[Keyword | None]) -> int | None:
    """The version of Dynare that a file with these words must be for, if any."""
    versions = {keyword.version for keyword in keywords if keyword is not None}
    return 6 if 6 in versions else 5 if 5 in versions else None


def follows_dynare_6(version: int | None, place: Place, difference: str) -> bool:
    """Choose where the two versions differ. A file for either is read as by 5."""
    if version is None:
        warn(
            f"{place}: {difference} Nothing says which version the file is for, so it "
            "is read as by Dynare 5."
        )
    return version == 6
