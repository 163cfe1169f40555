"""The nonlocal filter whose result guides the perceptron."""

from torchdenoise.core.options import Preset
from torchdenoise.methods.grouping.nl_bayes import NLBayes


def pilot_filter(preset: Preset) -> NLBayes:
    """Trained networks have learnt its errors, so its strengths do not follow NL-Bayes' own defaults."""
    return NLBayes(
        preset="fast" if preset == "fast" else "default",
        stride=3 if preset == "best" else None,
        beta1=1.03,
        beta2=0.8,
        flat_threshold=0.98,
    )
