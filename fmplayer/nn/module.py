"""What `FMPLayer` and `Unfolded` have in common as modules of torch."""

from torch import nn

from ..objectives.goal import Goal, as_goal


class GoalModule(nn.Module):
    """A module whose `settings` are the parameters among its goal's tensors."""

    def __init__(self, goal: Goal | str) -> None:
        super().__init__()
        self.settings = nn.ParameterList()
        self.goal = as_goal(goal)

    def __repr__(self) -> str:
        """One line, where torch would list every network."""
        return f"{type(self).__name__}({self.extra_repr()})"

    @property
    def goal(self) -> Goal:
        """With today's `settings`, which ``load_state_dict(assign=True)`` and ``functional_call`` replace."""
        changes = {id(old): new for old, new in zip(self._given, self.settings, strict=True) if old is not new}
        return self._stated.with_tensors(lambda old: changes.get(id(old), old)) if changes else self._stated

    @goal.setter
    def goal(self, goal: Goal) -> None:
        self._stated, self._given = goal, tuple(part for part in goal.tensors() if isinstance(part, nn.Parameter))
        self.settings = nn.ParameterList(self._given)
