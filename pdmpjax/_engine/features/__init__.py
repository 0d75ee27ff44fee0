"""What only some models have. Each file holds one feature's state and its logic."""

from .boundaries import Boundaries
from .compensation import Compensation
from .delays import Delays
from .ending import Ending
from .functionals import Highest, Integrals
from .lags import Lags
from .passage import Firings, Passage
from .ranges import Indices, Overflow
from .recorded import Recorded
from .scarcity import Scarcity
from .schedule import Schedule

# Features start in this order, and events that are due at the same time happen in this
# order too.
FEATURES = (
    Compensation,
    Lags,
    Overflow,
    Boundaries,
    Schedule,
    Delays,
    Ending,
    Passage,
    Firings,
    Indices,
    Scarcity,
    Integrals,
    Highest,
    Recorded,
)
