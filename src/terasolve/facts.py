"""Results that describe themselves: in a line, in a notebook, and on the command line."""

import html
from collections.abc import Mapping


class Described:
    """Gives a class its `repr` and its notebook view from one table of facts."""

    def _facts(self) -> dict[str, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        facts = self._facts()
        title = facts.pop("kind", type(self).__name__)
        return f"<{title}: {'; '.join(' '.join(fact) for fact in facts.items())}>"

    def _repr_html_(self) -> str:
        facts = self._facts()
        return html_table(facts, facts.pop("kind", type(self).__name__))


def html_table(facts: Mapping[str, object], caption: str = "") -> str:
    """Two columns. Whatever the facts hold stays text."""
    rows = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(str(value))}</td></tr>'
        for name, value in facts.items()
    )
    return f"<table><caption>{html.escape(caption)}</caption>{rows}</table>"
