"""The pirates and the detector to plan against."""

from dataclasses import dataclass

from tracer_service.tracing.settings import SettingsError, check_fields, setting


@dataclass(frozen=True)
class Threat:
    attack: str | None = setting(
        str, None, "The attack; by default, the one that the scheme assumes.", among=("turns", "averaging")
    )
    pirates: int | None = setting(int, None, "Plan for this number of pirates only.", within=(1, 200))
    turn: float = setting(float, 15.0, "Mean number of segments for which one account is on air.", within=(1, 10**6))
    rotation: bool = setting(bool, False, "Accounts take turns in a fixed order, each of exactly that length.")
    mix_noise: float = setting(float, 0.1, "Standard deviation of the noise in a detector's mix.", within=(0, 10))
    mix_scale: float = setting(float, 1.0, "Factor by which the detector shrinks a mix towards 1/2.", within=(0, 10))
    offset: int = setting(int, 0, "What the detector adds to each segment's number.", within=(-(10**6), 10**6))
    swapped: bool = setting(bool, False, "The detector has the variants in reverse order.")

    def __post_init__(self) -> None:
        check_fields(self)
        if self.attack != "turns" and (self.turn, self.rotation) != (Threat.turn, Threat.rotation):
            raise SettingsError("turn and rotation describe the attack turns, so set attack to turns")
        if self.attack != "averaging" and (self.mix_noise, self.mix_scale) != (Threat.mix_noise, Threat.mix_scale):
            raise SettingsError("mix_noise and mix_scale describe the attack averaging, so set attack to averaging")

    @property
    def assumed(self) -> bool:
        return self.attack is None and not self.offset and not self.swapped
