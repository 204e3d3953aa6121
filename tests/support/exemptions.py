"""The one place where a method is excused from a kind of contract case."""

KINDS = {
    "nonconvex": "a nonlinear equality, or an objective or inequality that is not convex",
    "black_box": "an ExternalFunction or a grey box",
    "kinks": "abs, Expr_if, minimum or maximum",
    "degenerate": "dependent constraints",
    "multipliers": "accurate multipliers",
    "unbounded": "recognising an unbounded objective",
    "discrete_refused": "refusing free integer variables",
    "iterates": "limits, callbacks and the table, which follow one sequence of iterates",
}

#: Method, then a kind or the name of one test, then the reason, as in
#: "procopt_cutting_plane": {"nonconvex": "its cuts are valid for convex functions only"}.
EXEMPTIONS: dict[str, dict[str, str]] = {
    "procopt_multistart": {
        "iterates": "its table and callback follow the starts, and limits hold for each"
    },
    "procopt_cutting_plane": {"nonconvex": "its cuts are valid for convex functions only"},
    "procopt_oa": {"discrete_refused": "it is the solver for integer variables"},
    "procopt_cyipopt": {
        **dict.fromkeys(
            [
                "test_redundant_equations",
                "test_equations_without_a_solution",
                "test_fixed_inputs_that_break_an_equality_are_infeasible",
            ],
            "Ipopt refuses more equations than variables",
        ),
        **dict.fromkeys(
            [
                "test_a_square_system_that_holds_is_not_moved",
                "test_a_tiny_start_next_to_its_bound_is_not_lost_on_a_plateau",
            ],
            "Ipopt pushes the start off its bounds",
        ),
        **dict.fromkeys(
            [
                "test_a_steep_start_does_not_loosen_the_tolerance",
                "test_a_root_far_from_the_start",
                "test_dependent_rows_do_not_hide_an_unbounded_objective",
                "test_a_bound_of_extreme_size",
                "test_differences_at_a_tiny_argument",
                "test_a_start_where_the_violation_is_flat_proves_no_infeasibility",
                "test_a_falling_objective_does_not_hide_a_conflict",
                "test_a_distant_minimum_is_not_taken_for_unboundedness",
                "test_an_unbounded_objective_names_what_runs_away",
            ],
            "Ipopt stops early here, which is reported but cannot be mended from outside",
        ),
    },
}
