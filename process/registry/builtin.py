"""The built-in receivers by name."""

from ..receivers.joint.receiver import Joint, JointTrueChannel
from ..receivers.paper.one_shot import FullCsi, OneShot
from ..receivers.paper.sage import SageEcm, SageMinSum

BUILTIN_RECEIVERS: dict[str, type] = {
    "full-csi": FullCsi,
    "one-shot": OneShot,
    "sage-min-sum": SageMinSum,
    "sage-ecm": SageEcm,
    "joint": Joint,
}
# Run only when named.
BENCHMARK_RECEIVERS: dict[str, type] = {"joint-true-channel": JointTrueChannel}
