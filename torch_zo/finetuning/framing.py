"""Tokens that go before and after a causal model's plain prompt. The saved tokenizer adds them."""

from tempfile import TemporaryDirectory
from typing import Any

from tokenizers.processors import TemplateProcessing
from transformers import PreTrainedTokenizerFast

from .examples import Examples
from .loading import tokenizer_of

# It has no colon, which a tokenizer's template would read as its own syntax.
_CUE = "\nAnswer\n"


def lack_a_cue(examples: Examples) -> bool:
    """True if the prompts end in different words, and most would run into their completions.

    A space between the two shows that they were written as one text, which is left as it is.
    """
    if not all(isinstance(text, str) for example in examples for text in example):
        return False
    last_words = {word for prompt, _ in examples for word in prompt.split()[-1:]}
    spaced = sum(prompt[-1:].isspace() or answer[:1].isspace() for prompt, answer in examples)
    return len(last_words) > 1 and 2 * spaced < len(examples)


def framed(name: str, opening: bool, cue: bool) -> Any:
    """Load a tokenizer that puts an opening before each text, a cue after it, or both.

    A causal model rests its attention on the first token, and can hardly copy it: Xiao et al.,
    "Efficient Streaming Language Models with Attention Sinks". The opening is a line break that
    takes that place. A space then spells the first word like any other. The tokenizer would also
    put one after each of its added tokens, so it gets none if it has a chat template, or added
    tokens for use in a text.

    The cue shows where the prompt ends. Without it, the model must learn to begin its answer at
    whatever word comes last, and it then copies less well.
    """
    tokenizer = tokenizer_of(name)
    if not tokenizer.is_fast:
        return tokenizer
    before, after = tokenizer("")["input_ids"], list[int]()
    if cue:
        if tokenizer(_CUE, return_special_tokens_mask=True)["special_tokens_mask"][-1:] == [1]:
            return tokenizer  # It already ends each text with tokens of its own.
        after = _tokens(tokenizer, _CUE)
    if opening:
        before = _tokens(tokenizer, "\n")[-1:]
        ends = {tokenizer.bos_token_id, tokenizer.eos_token_id, tokenizer.pad_token_id}
        if not tokenizer.chat_template and ends >= tokenizer.added_tokens_decoder.keys():
            tokenizer = tokenizer_of(name, add_prefix_space=True)
    return _adding(tokenizer, before, after)


def _tokens(tokenizer: Any, text: str) -> list[int]:
    """Return the text's tokens, or none if the vocabulary cannot spell it."""
    tokens = tokenizer.encode(text, add_special_tokens=False)
    return tokens if text in tokenizer.decode(tokens) else []


def _adding(tokenizer: Any, before: list[int], after: list[int]) -> Any:
    first, last = (tokenizer.convert_ids_to_tokens(each) for each in (before, after))
    tokenizer.backend_tokenizer.post_processor = TemplateProcessing(
        [*first, "$A", *last], [*first, "$A", "$B", *last], [*zip(first + last, before + after)]
    )
    # Some classes, such as GPT-NeoX's, replace the template when they load. The plain one keeps it.
    with TemporaryDirectory() as folder:
        tokenizer.save_pretrained(folder)
        if type(tokenizer).from_pretrained(folder)("")["input_ids"] != before + after:
            return PreTrainedTokenizerFast.from_pretrained(folder)
    return tokenizer
