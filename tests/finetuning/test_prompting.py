"""The tokens that a model is trained on, under templates with the habits of real ones."""

import pytest
import transformers as tf
from tokenizers import Tokenizer, decoders, models, processors

from torch_zo.finetuning.examples import REASONING, Chat
from torch_zo.finetuning.prompting import Prompting

SPECIAL = ["<pad>", "<s>", "</s>", "<unk>", "<end>"]
PLAIN = "{{ m.content }}"
CALLS = PLAIN + "{% for c in m.tool_calls %}CALL {{ c.function | tojson }}{% endfor %}"
DROPS_REASONING = "{{ m.content.split('</think>')[-1] }}"
FIELD = "{% if m.role == 'assistant' %}<think>{{ m.reasoning_content }}</think>{% endif %}" + PLAIN
ASK = Chat([{"role": "user", "content": "Q"}], 1)
INLINE = "<think>WHY</think>A"
APART = {"role": "assistant", "content": "A"} | dict.fromkeys(REASONING, "WHY")
FUNCTION = {"name": "f", "arguments": {"a": 1}}
CALL = {"role": "assistant", "content": "", "tool_calls": [{"function": FUNCTION}]}


def prompting(body=PLAIN, opening=""):
    """A character is a token, and there is none for ~."""
    vocabulary = {token: at for at, token in enumerate([*SPECIAL, *map(chr, range(10, 126))])}
    core = Tokenizer(models.BPE(vocabulary, [], unk_token="<unk>"))
    core.decoder = decoders.Fuse()
    core.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 1)])
    template = body and (
        "<s>{% for m in messages %}{{ m.role }}:" + body + "<end>{{ '\n' }}{% endfor %}"
        "{% if add_generation_prompt %}assistant:" + opening + "{% endif %}"
    )
    names = dict(zip(("pad_token", "bos_token", "eos_token", "unk_token"), SPECIAL))
    tokenizer = tf.PreTrainedTokenizerFast(
        tokenizer_object=core, chat_template=template, additional_special_tokens=["<end>"], **names
    )
    return Prompting(tokenizer, True, []), tokenizer


@pytest.mark.parametrize(
    "body, opening, completion, written",
    [
        (PLAIN, "", "A", "A"),
        (PLAIN, "", "A<end>", "A"),
        (CALLS, "", CALL, 'CALL {"name": "f", "arguments": {"a": 1}}'),
        (DROPS_REASONING, "", INLINE, INLINE),
        (DROPS_REASONING, "<think>", INLINE, INLINE),
        (DROPS_REASONING, "<think>", APART, "<think>WHY\n</think>\n\nA"),
        (DROPS_REASONING, "<think>", "A", "<think></think>\n\nA"),
        (FIELD, "<think>", INLINE, INLINE),
        (FIELD, "", APART, INLINE),
    ],
)
def test_an_answer_is_whole_and_ends_at_a_stop(body, opening, completion, written):
    made, tokenizer = prompting(body, opening)
    answer = made.answer(ASK, completion)
    assert tokenizer.decode(made.prompt(ASK) + answer).endswith(f"\nassistant:{written}<end>")
    assert made.stops == [2, 4] and not made.fault(ASK, completion)


@pytest.mark.parametrize(
    "opening, prompt, completion, fault",
    [
        ("", "Q", "a~b", "cannot write '~'"),
        ("", "Q", "a</s>b", "holds '</s>'"),
        ("", ASK, CALL, "leaves out a tool call"),
        ("", Chat(ASK.messages, 1, {"tools": [{"function": {"name": "zoom"}}]}), "A", "the tools"),
        ("", ASK, APART, "no place for reasoning"),
        ("<think></think>", ASK, INLINE, "asks for none"),
        ("{{ raise_exception('no') }}", ASK, "A", "refuses the row (no)"),
    ],
)
def test_an_answer_that_would_be_changed_is_named(opening, prompt, completion, fault):
    assert fault in prompting(PLAIN, opening)[0].fault(prompt, completion)


@pytest.mark.parametrize("prompt", ["abcdefgh", ASK])
def test_a_cut_prompt_keeps_its_first_token(prompt):
    made, _ = prompting()
    whole = made.prompt(prompt)
    assert made.cut(whole, 4) == [1, *whole[-3:]] and made.cut(whole, len(whole)) == whole


def test_without_a_template_an_instruction_is_plain_text_and_a_chat_is_refused():
    made, tokenizer = prompting(None)
    assert tokenizer.decode(made.prompt(Chat(ASK.messages, 1, {}, False))) == "<s>Q\n\n"
    with pytest.raises(ValueError, match="no chat template"):
        made.fault(ASK, "A")
