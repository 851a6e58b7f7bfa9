"""One description of an object, shown as text in a terminal and as a table in a notebook."""

import html

import numpy as np

from jaxlqr._tracing import is_traced

Rows = list[tuple[str, str]]

_ROUND_OFF = 1e-14  # of the largest entries beside one


def show_matrix(a: np.ndarray) -> str:
    if a.ndim == 2 and len(a) == a.shape[1] and np.array_equal(a, a[0, 0] * np.eye(len(a))):
        return f"{a[0, 0]:.4g}" if len(a) == 1 else "I" if a[0, 0] == 1 else f"{a[0, 0]:.4g} I"
    # Four decimals would show a small entry, such as a variance in SI units, as 0. That is right only for round-off.
    sizes = np.where(np.isfinite(a), abs(a), 0)
    beside = sizes.max(initial=0)
    if a.ndim == 2 and min(a.shape) > 1:  # each row and each column has a unit of its own
        beside = np.minimum(sizes.max(0), sizes.max(1, keepdims=True))
    a = np.where(abs(a) < _ROUND_OFF * beside, 0, a) + 0.0
    has_small = bool(((a != 0) & (abs(a) < 5e-5)).any())
    return np.array2string(a, precision=4, suppress_small=not has_small, threshold=100, max_line_width=88)


class Described:
    def _describe(self) -> tuple[str, Rows]:
        """A title, and rows of a label and a value."""
        raise NotImplementedError

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{type(self).__name__}(traced)"
        title, rows = self._describe()
        width = max(len(label) for label, _ in rows)
        indent = "\n" + " " * (width + 4)
        lines = (f"  {label:<{width}}  {indent.join(value.splitlines())}" for label, value in rows)
        return "\n".join([title, *lines])

    def _repr_html_(self) -> str:
        title, rows = self._describe()
        left = 'style="text-align:left;vertical-align:top"'
        body = "".join(
            f'<tr><th {left}>{html.escape(label)}</th><td {left}><pre style="margin:0;background:none">'
            f"{html.escape(value)}</pre></td></tr>"
            for label, value in rows
        )
        return f'<div class="tex2jax_ignore"><b>{html.escape(title)}</b><table>{body}</table></div>'
