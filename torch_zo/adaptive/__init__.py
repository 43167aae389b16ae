"""The untuned forms of HARP and SteinNewton. docs/methods.md describes them."""
