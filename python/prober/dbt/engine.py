"""What the two adapters have in common: reading the user's database, and running a query on rows of our own."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from .tokens import Relation

# Types by name, in order.
Columns = dict[str, str]


class Input(NamedTuple):
    relation: Relation
    columns: Columns
    # JSON Lines.
    file: str


class Engine(Protocol):
    """Each method raises `Mistake` for a query that fails. A database that cannot be reached ends the process."""

    def remarks(self) -> list[str]:
        """What the user should know of how its queries may differ from dbt's."""

    def stored_columns(self, query: str) -> Columns:
        """Those of a query on the user's database."""

    def is_true(self, query: str) -> bool:
        """The one value of a query on the user's database."""

    def depends_on_ties(self, query: str) -> bool:
        """Whether a query on the user's database is seen to give other rows if its windows break ties otherwise."""

    def copy(self, query: str, file: str) -> None:
        """Writes the rows of a query on the user's database. All copies are as of one moment."""

    def evaluate(self, query: str, inputs: Sequence[Input], output: str | None) -> Columns:
        """Runs a query that may read only these inputs. Without an `output`, it only checks it."""


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
