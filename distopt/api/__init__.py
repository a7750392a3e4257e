"""The public API, which `distopt` re-exports. Each command of the command line is one verb."""

from distopt.actors.cluster import cluster
from distopt.api.campaigns import run, status
from distopt.api.sources import init, load_config, load_model
from distopt.api.yields import predict, verify
from distopt.config.schema import Config
from distopt.control.protocol import Protocol
from distopt.errors import DistoptError, InputError, SimulationError, TargetError
from distopt.markov.matrices import Matrices
from distopt.markov.model import Model
from distopt.markov.rates import RateModel
from distopt.store.results import Result, Status, Yield
from distopt.systems.base import Segment, System

__all__ = [
    "Config",
    "DistoptError",
    "InputError",
    "Matrices",
    "Model",
    "Protocol",
    "RateModel",
    "Result",
    "Segment",
    "SimulationError",
    "Status",
    "System",
    "TargetError",
    "Yield",
    "cluster",
    "init",
    "load_config",
    "load_model",
    "predict",
    "run",
    "status",
    "verify",
]
