"""Ipopt's options that a method may lack. They are accepted, so that existing option sets work."""

#: Ignoring these changes the answer or withholds a service, so a warning is logged.
NOTABLE = frozenset(
    """derivative_test mu_target nlp_lower_bound_inf nlp_upper_bound_inf option_file_name""".split()
)

FAMILIES = tuple(
    """adaptive_mu_ alpha_for_y corrector_ dependency_detect derivative_test_
    expect_infeasible_problem limited_memory_init ma27_ ma28_ ma57_ ma77_ ma86_ ma97_
    mumps_ pardiso perturb_ quality_function_ residual_ resto. resto_ skip_corr_ spral_
    wsmp_""".split()
)

_SINGLE = frozenset(
    """accept_after_max_steps accept_every_trial_step alpha_min_frac alpha_red_factor
    barrier_tol_factor bound_frac bound_mult_init_method bound_mult_init_val
    bound_mult_reset_threshold bound_push bound_relax_factor
    check_derivatives_for_naninf constr_mult_init_max constr_mult_reset_threshold
    constraint_violation_norm_type delta eta_phi evaluate_orig_obj_at_resto_trial
    fast_step_computation file_append file_print_level filter_margin_fact
    filter_max_margin filter_reset_trigger findiff_perturbation
    first_hessian_perturbation fixed_mu_oracle fixed_variable_treatment gamma_phi
    gamma_theta grad_f_constant gradient_approximation halt_on_ampl_error
    hessian_approximation hessian_approximation_space hessian_constant
    honor_original_bounds hsllib inf_pr_output jac_c_constant jac_d_constant
    jacobian_approximation jacobian_regularization_exponent
    jacobian_regularization_value kappa_d kappa_sigma kappa_soc least_square_init_duals
    least_square_init_primal limited_memory_aug_solver limited_memory_max_history
    limited_memory_max_skipping limited_memory_special_for_resto
    limited_memory_update_type line_search_method linear_scaling_on_demand linear_solver
    linear_system_scaling max_filter_resets max_hessian_perturbation
    max_refinement_steps max_resto_iter max_soc max_soft_resto_iters mehrotra_algorithm
    min_hessian_perturbation min_refinement_steps mu_init
    mu_allow_fast_monotone_decrease mu_linear_decrease_factor mu_max mu_max_fact mu_min
    mu_oracle mu_strategy mu_superlinear_decrease_power neg_curv_test_reg
    neg_curv_test_tol nlp_scaling_constr_target_gradient nlp_scaling_min_value
    nlp_scaling_obj_target_gradient nu_inc nu_init num_linear_variables obj_max_inc
    outlev point_perturbation_radius print_advanced_options print_frequency_iter
    print_frequency_time print_info_string print_options_documentation
    print_options_mode print_timing_statistics print_user_options recalc_y
    recalc_y_feas_tol replace_bounds required_infeasibility_reduction rho s_max s_phi
    s_theta sb sigma_max sigma_min skip_finalize_solution_call slack_bound_frac
    slack_bound_push slack_move soc_method soft_resto_pderror_reduction_factor
    start_with_resto tau_min theta_max_fact theta_min_fact timing_statistics
    tiny_step_tol tiny_step_y_tol wantsol warm_start_bound_frac warm_start_bound_push
    warm_start_entire_iterate warm_start_mult_bound_push warm_start_mult_init_max
    warm_start_same_structure warm_start_slack_bound_frac warm_start_slack_bound_push
    warm_start_target_mu watchdog_shortened_iter_trigger watchdog_trial_iter_max""".split()
)

NAMES = _SINGLE | NOTABLE


def accepts(name: str) -> bool:
    return name in NAMES or name.startswith(FAMILIES)
