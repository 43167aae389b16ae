"""What `torch-zo finetune` and `torch-zo predict` do with a model. None of it is public.

- examples.py: prompts, chats and labels, and the batches that they are drawn in
- task.py: what training needs of a model and its loss
- training.py: the loop, and the state that resumes it
- progress.py: the losses so far, the best weights, and when to stop
- averaging.py: the running average of a classifier's weights
- loading.py, exporting.py: pretrained models and their adapters, and their saved folders
- classification.py, generation.py: the two tasks
- prompting.py: the tokens of a prompt and of its answer
"""
