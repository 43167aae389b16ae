"""What the second-order papers share: samples of the Hessian, their mean, and the step."""
