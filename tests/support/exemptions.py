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

#: Method, then kind, then the reason, as in
#: "procopt_cutting_plane": {"nonconvex": "its cuts are valid for convex functions only"}.
EXEMPTIONS: dict[str, dict[str, str]] = {}
