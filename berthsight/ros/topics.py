"""The node's subscriptions and publishers, under any `qos_overrides` among its parameters."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile, ReliabilityPolicy

from berthsight.errors import InputError

_CHOICES = {
    "reliability": {"reliable": ReliabilityPolicy.RELIABLE, "best_effort": ReliabilityPolicy.BEST_EFFORT},
    "durability": {"volatile": DurabilityPolicy.VOLATILE, "transient_local": DurabilityPolicy.TRANSIENT_LOCAL},
    "history": {"keep_last": HistoryPolicy.KEEP_LAST, "keep_all": HistoryPolicy.KEEP_ALL},
}
_PREFIX = "qos_overrides."
# `ros2 param dump` writes these for every node, with the values that they have anyway.
_OF_EVERY_NODE = f"{_PREFIX}/parameter_events."


class Topics:
    def __init__(self, node: Any, parameters: Mapping[str, Any]) -> None:
        self.node = node
        self._overrides: dict[str, dict[str, Any]] = defaultdict(dict)
        self._made: set[str] = set()
        for name, value in parameters.items():
            if name.startswith(_PREFIX) and not name.startswith(_OF_EVERY_NODE):
                end, _, policy = name.removeprefix(_PREFIX).rpartition(".")
                self._overrides[end][policy] = _policy(name, policy, value)

    def resolved(self, name: str, only_expand: bool = False) -> str:
        try:
            return self.node.resolve_topic_name(name, only_expand=only_expand)
        except Exception as error:  # rclpy keeps these classes private.
            raise InputError(f"{name!r} is no name for a ROS topic") from error

    def subscribe(self, kind: type, name: str, take: Callable[[Any], None], depth: int = 1, **policies: Any) -> Any:
        """As for sensor data, unless `policies` or the parameters say otherwise."""
        usual = {"depth": depth, "reliability": ReliabilityPolicy.BEST_EFFORT} | policies
        return self.node.create_subscription(kind, name, take, self._profile(name, "subscription", usual))

    def publisher(self, kind: type, name: str, depth: int) -> Any:
        return self.node.create_publisher(kind, name, self._profile(name, "publisher", {"depth": depth}))

    def require_overrides_used(self) -> None:
        if unused := sorted(self._overrides.keys() - self._made):
            raise InputError(f"{_PREFIX}{unused[0]} cannot be honoured; these can: {', '.join(sorted(self._made))}")

    def _profile(self, name: str, end: str, usual: dict[str, Any]) -> Any:
        self._made.add(key := f"{self.resolved(name)}.{end}")
        return QoSProfile(**usual | self._overrides.get(key, {}))


def _policy(name: str, policy: str, value: Any) -> Any:
    if policy == "depth":
        if type(value) is not int or value < 1:
            raise InputError(f"the parameter {name} must be a whole number above 0, not {value!r}")
        return value
    if policy not in _CHOICES:
        raise InputError(f"{name} cannot be honoured; the policies that can are depth, {', '.join(_CHOICES)}")
    if not isinstance(value, str) or value.lower() not in _CHOICES[policy]:
        raise InputError(f"the parameter {name} must be {' or '.join(_CHOICES[policy])}, not {value!r}")
    return _CHOICES[policy][value.lower()]
