"""The NL benchmark's results as Markdown."""

from harness.markdown import bullets, figure, table
from harness.nl_scores import Outcome, Reference, ends_higher, peer_objectives


def report(solver: str, outcomes: list[Outcome], reference: Reference, conditions: str) -> str:
    solved = [outcome for outcome in outcomes if outcome.verdict == "solved"]
    higher = [outcome for outcome in solved if ends_higher(outcome, reference)]
    by_peer = {
        f"{peer} (reference)": sum(outcome.name in objectives for outcome in outcomes)
        for peer, objectives in reference.items()
    }
    counts = [[name, str(count)] for name, count in ({solver: len(solved)} | by_peer).items()]
    facts = [
        conditions,
        f"False optima: {sum(outcome.verdict == 'false optimum' for outcome in outcomes)}.",
        f"Time on the solved problems: {figure(sum(outcome.seconds for outcome in solved))} s.",
    ]
    if best := max(by_peer.values(), default=0):
        facts.append(f"Solved, relative to the better peer: {100 * len(solved) / best:.1f} %.")
    if reference and solved:
        share = 100 * len(higher) / len(solved)
        facts.append(f"Higher than both peers: {len(higher)}, {share:.1f} % of those solved.")
    failures = [outcome for outcome in outcomes if outcome.verdict != "solved"]
    parts = [
        table(["solver", f"solved of {len(outcomes)}"], counts),
        bullets(facts),
        _failure_table(failures, reference),
        bullets((_comparison(one, reference) for one in higher), title="Higher than both peers:"),
    ]
    return "\n\n".join(filter(None, parts))


def _failure_table(failures: list[Outcome], reference: Reference) -> str:
    headings = ["not solved", "variables", "verdict", "code", "violation", "solved by", "message"]
    rows = [
        [
            outcome.name,
            figure(outcome.variables),
            outcome.verdict,
            figure(outcome.code),
            "-" if outcome.violation is None else f"{outcome.violation:.1e}",
            ", ".join(peer_objectives(outcome.name, reference)) or "-",
            outcome.message,
        ]
        for outcome in failures
    ]
    return table(headings, rows) if rows else ""


def _comparison(outcome: Outcome, reference: Reference) -> str:
    theirs = peer_objectives(outcome.name, reference).items()
    listed = ", ".join(f"{peer} {objective:.10g}" for peer, objective in theirs)
    return f"{outcome.name}: {outcome.objective:.10g}; {listed}"
