"""The one thing a site can be asked for: a statistic, which turns numbers from the coordinator into sums over rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from estimators.core.cells import Cells
from estimators.core.cohort import Array, Cohort
from estimators.core.design import Design
from estimators.core.evidence import Strain, Summand
from estimators.core.items import Item
from estimators.core.local import Local
from protocol.roster import CROWD

# Past this size a sum travels in the 128-bit ring, which resolves 5e-20, instead of the 256-bit one.
_LARGE = 5000


@dataclass(frozen=True)
class Products:
    """Says that a sum gives the cross-products of a design's columns, over the rows that `picked` marks."""

    design: Design
    picked: Callable[[Cohort], Array | None]
    reweighted: bool  # whether it comes again under other row weights, as the steps of a logistic fit do
    counted: Cells | None = None  # tables that it gives only at a site where all the design's variables have levels


@dataclass(frozen=True, eq=False)
class Sum:
    """A vector of `size` numbers that `sites` add up under masks (secure aggregation).

    Over three or more sites it is a crowd total. Over fewer it is traceable: it must pass each of those sites' rules,
    and counts against their budgets. `cells` are the tables of counts that it gives or implies. They have no default,
    so that no method can forget them.
    """

    label: str
    size: int
    sites: tuple[str, ...]
    cells: Cells
    _: KW_ONLY
    item: Item | None = None  # the sum exists because its sites grant this, or are the rest, which do not
    optional: bool = False  # a diagnostic: it is paid for last, and withheld whole where a rule fails
    fragile: bool = False  # withheld whole if its evidence fails a rule. Whatever is withheld arrives as NaN
    lines: int = 0  # a table of this many lines, each starting with its count of rows. Small ones are withheld
    ordered: bool = False  # a withheld line's complement is then its neighbour, so that the two can be merged
    novel: int | None = None  # how many of its numbers say something new, where the others repeat or replicate those
    loose: bool = False  # whether its tables of covariates are only totals of their columns, with no cross-products
    raw: bool = False  # whether it is in the covariates' own units, so that only the wider ring is sure to hold it
    crosses: frozenset[str] = frozenset()  # families of slices whose row terms it multiplies with each other
    strain: Callable[[Cohort], Iterable[Strain]] | None = None
    products: Products | None = None
    groups: Callable[[Cohort], Array] | None = None  # each row's code, if it gives its tables within each of those too

    @property
    def traceable(self) -> bool:
        return len(self.sites) < CROWD

    @property
    def counted(self) -> int:
        return self.size if self.novel is None else self.novel

    @property
    def flags(self) -> int:
        """How many numbers follow the values, to say which of them were withheld."""
        return self.lines or int(self.optional or self.fragile)

    @property
    def words(self) -> int:
        return 2 if self.size > _LARGE and not self.raw else 4


class Statistic(ABC):
    """Both sides derive the same statistics from the plan, so a request needs only `step` and the numbers."""

    step: str  # unique in the study
    what: str  # for the data steward, in plain words
    inputs: int = 0  # how many numbers a request holds
    once: bool = True  # False for the steps of a fit, which are asked for again at other numbers
    reserved: int = 8  # how many such steps a budget sets aside. Most fits take four to six
    holds_trees: bool = False  # whether its sums are fitted trees, which a site's policy must allow

    @property
    @abstractmethod
    def sums(self) -> Sequence[Sum]:
        """Everything that the statistic releases."""

    @property
    def traces(self) -> Sequence[Sum]:
        """Sums over fewer sites that do not travel, but can be read off those that do, alone or by subtraction."""
        return ()

    @abstractmethod
    def compute(self, local: Local, numbers: Array) -> Mapping[str, Summand]:
        """The site's part of each sum that it contributes to, by label, with what that part rests on."""

    def check(self, cohort: Cohort) -> None:
        """Raise `NotComputable` now for what would fail later, before any sum has left."""
        return
