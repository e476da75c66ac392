"""The walk on a turnstile stream: Braverman, Krauthgamer, Krishnan and Sinoff 2020, section 4.2."""

from streamspec_operators._turnstile_walk.operator import TurnstileWalk

__all__ = ["TurnstileWalk"]
