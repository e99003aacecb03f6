"""The pirates and the detector to plan against."""

from dataclasses import dataclass

from tracer_service.tracing.settings import SettingsError, check_fields, setting


@dataclass(frozen=True)
class Threat:
    attack: str | None = setting(str, None, "The one the scheme assumes if left out.", among=("turns", "averaging"))
    pirates: int | None = setting(int, None, "Plan for this coalition alone.", within=(1, 200))
    turn: float = setting(float, 15.0, "The mean segments for which an account stays on air.", within=(1, 10**6))
    rotation: bool = setting(bool, False, "Turns are of exactly that length, and go round in order.")
    mix_noise: float = setting(float, 0.1, "The deviation of the share read from an average.", within=(0, 10))
    mix_scale: float = setting(float, 1.0, "The factor by which that share shrinks towards 1/2.", within=(0, 10))
    offset: int = setting(int, 0, "What the detector adds to each segment's number.", within=(-(10**6), 10**6))
    swapped: bool = setting(bool, False, "The detector reads A as B, and B as A.")

    def __post_init__(self) -> None:
        check_fields(self)
        if self.attack != "turns" and (self.turn, self.rotation) != (Threat.turn, Threat.rotation):
            raise SettingsError("turn and rotation describe the attack turns; name that too")
        if self.attack != "averaging" and (self.mix_noise, self.mix_scale) != (Threat.mix_noise, Threat.mix_scale):
            raise SettingsError("mix_noise and mix_scale describe the attack averaging; name that too")

    @property
    def assumed(self) -> bool:
        return self.attack is None and not self.offset and not self.swapped
