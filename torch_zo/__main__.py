"""`python -m torch_zo`, which is the same as `torch-zo`."""

from .commands import main

if __name__ == "__main__":
    main()
