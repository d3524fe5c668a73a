"""The one tree of errors. Our user's mistakes and a peer's are different exceptions."""


class PeerwattError(Exception):
    """An expected failure, with a message written for the user."""


class InputError(PeerwattError, ValueError):
    """A file, option or model is wrong. The message names the place and the cause."""


class InfeasibleError(PeerwattError):
    """An agent's own limits contradict each other, whatever the others do."""


class SolverError(PeerwattError):
    """No solver could finish a local problem."""


class PeerError(PeerwattError):
    """A peer broke the wire protocol. Only its link is closed."""
