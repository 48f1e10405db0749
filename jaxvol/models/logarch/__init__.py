"""Autoregressions of ln r², asset by asset or across a network."""

from jaxvol.models.logarch.network import NetworkLogARCH
from jaxvol.models.logarch.single import LogARCH

__all__ = ["LogARCH", "NetworkLogARCH"]
