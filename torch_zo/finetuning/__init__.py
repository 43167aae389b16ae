"""What `torch-zo finetune` and `torch-zo predict` do with a model. None of it is public.

- task.py: what training needs of a model and its loss
- training.py: the loop, and the state that resumes it
- loading.py: pretrained models, their adapters, and their saved folders
- classification.py, generation.py: the two tasks
- described.py: the classifiers of checkpoints in format 1, which the benchmarks use too
"""
