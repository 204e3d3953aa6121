"""Tables, lists and figures for the reports."""

from collections.abc import Iterable


def table(headings: list[str], rows: Iterable[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)


def bullets(items: Iterable[str], title: str = "") -> str:
    """A list under its title; nothing at all when there are no items."""
    text = "\n".join(f"- {one_line(item)}" for item in items)
    return f"{title}\n\n{text}" if text and title else text


def figure(number: float | None) -> str:
    """Three significant digits, all those of a large number, and a dash for no number."""
    if number is None:
        return "-"
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"


def one_line(text: str) -> str:
    return " ".join(text.split())


def _cell(text: str) -> str:
    return one_line(text).replace("|", "\\|")
