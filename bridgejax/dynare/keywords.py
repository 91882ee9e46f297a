"""The words with which Dynare's statements begin. Any other begins a line of MATLAB."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


DECLARATIONS = _words(
    """var varexo varexo_det parameters predetermined_variables model_local_variable
    trend_var log_trend_var change_type varobs external_function"""
)

#: These run up to `end;`.
BLOCKS = _words(
    """model steady_state_model initval endval histval shocks mshocks estimated_params
    estimated_params_init estimated_params_bounds estimated_params_remove
    observation_trends deterministic_trends conditional_forecast_paths verbatim
    optim_weights osr_params_bounds homotopy_setup ramsey_constraints shock_groups
    init2shocks irf_calibration moment_calibration svar_identification epilogue
    matched_moments matched_irfs matched_irfs_weights occbin_constraints generate_irfs
    filter_initial_state heteroskedastic_shocks model_replace pac_target_info"""
)

COMMANDS = _words(
    """steady check resid stoch_simul estimation shock_decomposition forecast
    conditional_forecast plot_conditional_forecast model_info model_diagnostics periods
    simul perfect_foresight_setup perfect_foresight_solver extended_path
    perfect_foresight_with_expectation_errors_setup det_cond_forecast
    perfect_foresight_with_expectation_errors_solver planner_objective ramsey_model
    ramsey_policy discretionary_policy evaluate_planner_objective osr osr_params
    occbin_setup occbin_solver occbin_write_regimes occbin_graph identification
    dynare_sensitivity sensitivity calib_smoother method_of_moments model_comparison
    realtime_shock_decomposition plot_shock_decomposition squeeze_shock_decomposition
    initial_condition_decomposition smoother2histval histval_file initval_file
    load_params_and_steady_state save_params_and_steady_state rplot dynatype dynasave
    dsample unit_root_vars varexobs set_time data prior_function posterior_function
    write_latex_dynamic_model write_latex_static_model write_latex_original_model
    write_latex_steady_state_model write_latex_parameter_table write_latex_definitions
    write_latex_prior_table collect_latex_files generate_trace_plots
    print_bytecode_dynamic_model print_bytecode_static_model bvar_density bvar_forecast
    bvar_irf sbvar svar markov_switching ms_estimation ms_simulation ms_compute_mdd
    ms_compute_probabilities ms_irf ms_forecast ms_variance_decomposition var_model
    trend_component_model var_expectation_model pac_model model_options model_remove
    var_remove compilation_setup"""
)

#: What changes the model wherever it stands, by what messages call it.
REFUSED_ANYWHERE = {
    **dict.fromkeys(
        _words("ramsey_model ramsey_policy discretionary_policy ramsey_constraints"),
        "optimal policy",
    ),
    **dict.fromkeys(_words("occbin_constraints occbin_setup occbin_solver"), "occbin"),
    **dict.fromkeys(
        _words("model_remove model_replace var_remove"), "the editing of a model"
    ),
}

#: What is refused if it comes before the first stoch_simul or estimation.
REFUSED_AT_FIRST = {
    "osr": "optimal policy",
    **dict.fromkeys(
        _words(
            """simul perfect_foresight_setup perfect_foresight_solver extended_path
            perfect_foresight_with_expectation_errors_setup det_cond_forecast
            perfect_foresight_with_expectation_errors_solver"""
        ),
        "perfect foresight",
    ),
}

#: Commands that are not carried out, and that would change values.
SETTING_VALUES = _words(
    """osr method_of_moments load_params_and_steady_state initval_file homotopy_setup"""
)

#: Blocks and options of `estimation` that would change the posterior, and are ignored.
CHANGING_THE_POSTERIOR = _words(
    """irf_calibration moment_calibration filter_initial_state heteroskedastic_shocks
    deterministic_trends dsge_var endogenous_prior"""
)

#: Functions of MATLAB and of Dynare that cannot change a value of the model.
REPORTING = _words(
    """disp display fprintf sprintf printf puts warning error assert format echo more
    diary clc clf close clear clearvars tic toc pause beep drawnow keyboard input global
    cd addpath rmpath path mkdir delete copyfile movefile save fclose fopen fwrite
    csvwrite dlmwrite xlswrite writetable figure subplot plot plot3 bar area hist
    histogram scatter surf mesh contour contourf stairs semilogy semilogx loglog line
    fill patch hline vline xline yline hold grid box axis axes xlim ylim zlim xlabel
    ylabel zlabel title sgtitle suptitle legend text annotation set view colormap
    colorbar print saveas orient datetick rng rand randn set_dynare_seed skipline
    dyntable dyn_latex_table dynare_version pkg who whos
    send_endogenous_variables_to_workspace send_irfs_to_workspace
    send_exogenous_variables_to_workspace trace_plot prior
    mh_autocorrelation_function"""
)
