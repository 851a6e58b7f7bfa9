"""The field's benchmark: its three protocols, with their usual learners, and a table that compares them."""

from jaxlqr.field.protocols import Protocol, protocol
from jaxlqr.field.ranking import report, run, table

__all__ = ["Protocol", "protocol", "report", "run", "table"]
