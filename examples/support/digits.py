"""The digits and the classifier of `torch-zo attack`, which other examples borrow.

They are not public in torch_zo, so this is the one place that names their module.
"""

from torch_zo.attacks.mnist import Digits, accuracy, classifier, load

__all__ = ["Digits", "accuracy", "classifier", "load"]
