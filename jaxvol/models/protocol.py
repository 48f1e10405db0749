"""Where release 0.1 kept the protocol."""

from jaxvol.protocol import *  # noqa: F403
