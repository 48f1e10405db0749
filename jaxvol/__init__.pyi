from . import data as data
from . import evaluation as evaluation
from . import networks as networks
from .data import log_returns as log_returns
from .data import read_table as read_table
from .errors import InputError as InputError
from .errors import JaxvolWarning as JaxvolWarning

__version__: str
