from .receivers.interface import Observation as Observation
