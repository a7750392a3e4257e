"""The public API, which `distopt` re-exports. Each command of the command line is one verb.

The examples in the docstrings assume `import distopt` and `import numpy as np`. Most use the run
that the example of `run` makes.
"""

from distopt.actors.cluster import cluster
from distopt.api.campaigns import Campaign, check, open_campaign, run, status
from distopt.api.estimating import fit
from distopt.api.explaining import explain
from distopt.api.importing import import_data
from distopt.api.models import LocalModel, load_model, local_models
from distopt.api.notebooks import register_displays
from distopt.api.optimizing import optimize, simplify
from distopt.api.policies import feedback, load_policy
from distopt.api.protocols import load_protocol
from distopt.api.reporting import check_lag, load_figures, write_figures, write_report
from distopt.api.sources import init, load_config
from distopt.api.sweeps import sweep
from distopt.api.yields import predict, states, verify
from distopt.campaign.rounds import Round
from distopt.config.schema import Config
from distopt.control.objective import Score
from distopt.control.policy import Policy
from distopt.control.protocol import Protocol
from distopt.data.checks import Check
from distopt.data.explanations import Explanation
from distopt.data.imports import Imported
from distopt.data.policies import Feedback
from distopt.data.results import Result
from distopt.data.status import Status
from distopt.data.studies import Estimate, LagCheck, Simplified, Sweep
from distopt.data.yields import Yield
from distopt.errors import BlowUpError, DistoptError, InputError, SimulationError, TargetError
from distopt.markov.clusters import Clusters
from distopt.markov.matrices import Matrices
from distopt.markov.model import Model
from distopt.markov.rates import RateModel
from distopt.report.figures import Figures
from distopt.systems.adapter import HoomdSystem
from distopt.systems.base import Segment, Stream, System

__all__ = [
    "BlowUpError",
    "Campaign",
    "Check",
    "Clusters",
    "Config",
    "DistoptError",
    "Estimate",
    "Explanation",
    "Feedback",
    "Figures",
    "HoomdSystem",
    "Imported",
    "InputError",
    "LagCheck",
    "LocalModel",
    "Matrices",
    "Model",
    "Policy",
    "Protocol",
    "RateModel",
    "Result",
    "Round",
    "Score",
    "Segment",
    "Simplified",
    "SimulationError",
    "Status",
    "Stream",
    "Sweep",
    "System",
    "TargetError",
    "Yield",
    "check",
    "check_lag",
    "cluster",
    "explain",
    "feedback",
    "fit",
    "import_data",
    "init",
    "load_config",
    "load_figures",
    "load_model",
    "load_policy",
    "load_protocol",
    "local_models",
    "open_campaign",
    "optimize",
    "predict",
    "run",
    "simplify",
    "states",
    "status",
    "sweep",
    "verify",
    "write_figures",
    "write_report",
]

register_displays()
