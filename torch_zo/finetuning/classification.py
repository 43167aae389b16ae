"""Labelled text, with the model that `pipeline("text-classification")` loads.

A classifier grows too sure of itself well before its answers get worse, and its held-out loss rises
meanwhile. So it is judged, and saved, with its logits scaled down to fit the held-out rows: Guo et
al., "On Calibration of Modern Neural Networks".
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModelForSequenceClassification

from ..integrations.transformers.causal import left_padded, positions_of
from .examples import Example, Examples
from .loading import Encoded, PretrainedTask, config_of
from .task import Scores

# A new head's weights, as transformers draws them.
_NEW_WEIGHTS = 0.02
# It then starts from the class means of about this many examples, with logits of this spread.
_FIRST_EXAMPLES, _FIRST_LOGITS = 256, 0.5
# The factors to try on the logits. None is above 1, since a few rows that happen to be right would
# ask for certainty.
_SCALES = [0.9**power for power in range(44)]


def is_classifier(config: Any) -> bool:
    """True if the model was saved with a head for labels."""
    return any(name.endswith("ForSequenceClassification") for name in config.architectures or ())


class Classification(PretrainedTask):
    """A classifier.

    Without `labels` it keeps the model's own, and with other labels its head is new.
    """

    peft_task, classifies = "SEQ_CLS", True

    def __init__(
        self,
        name: str,
        device: torch.device | None,
        labels: list[str] | None = None,
        descriptions: dict[str, str] | None = None,
    ) -> None:
        config = config_of(name)
        known = is_classifier(config) and sorted(config.id2label.values()) == labels
        new = labels is not None and not known
        if labels is not None:
            config.problem_type = "single_label_classification"
            config.id2label = config.id2label if known else dict(enumerate(labels))
        config.label2id = {label: number for number, label in config.id2label.items()}
        super().__init__(name, AutoModelForSequenceClassification, config, device)
        self.network.config.get_text_config().pad_token_id = self.tokenizer.pad_token_id
        self._config = self.network.config
        self._is_random = new and not descriptions
        if new:
            self._drawn |= {*self._head.parameters()}
            nn.init.normal_(self._head.weight, 0, _NEW_WEIGHTS)
        if new and descriptions:
            self._point_head_at([(text, label) for label, text in descriptions.items()])

    def begin(self, examples: Examples) -> None:
        """Start a new head from the class means.

        A random one would pass meaningless errors to earlier layers.
        """
        if self._is_random:
            groups = defaultdict[str, Examples](list)
            for example in examples:
                groups[example[1]].append(example)
            size = max(_FIRST_EXAMPLES // len(groups), 1)
            self._point_head_at([each for group in groups.values() for each in group[:size]])

    def encode(self, examples: Examples, length: int) -> Encoded:
        texts, labels = zip(*examples)
        inputs, numbers = self._inputs(list(texts), length), self._config.label2id
        return lambda: self._logits(inputs), torch.tensor(
            [numbers[k] for k in labels], device=self.device
        )

    def evaluate(self, examples: Examples) -> Scores:
        logits, labels = self._all_logits(examples)
        loss, found = nn.functional.cross_entropy(logits, labels), logits.argmax(1)
        names = [self._config.id2label[each] for each in found.tolist()]
        return Scores(float(loss), (found == labels).tolist(), names)

    def judge(self, examples: Examples) -> float:
        return self._best_scale(examples)[0]

    def calibrate(self, examples: Examples) -> None:
        scale = self._best_scale(examples)[1]
        for p in self._head.parameters():
            p.data.mul_(scale)

    def length_of(self, example: Example) -> int:
        return len(self.tokens(example[0]))

    @torch.no_grad()
    def probabilities(self, texts: list[str]) -> list[dict[str, float]]:
        """Return each text's probability for every class."""
        found, names = {}, self._config.id2label
        for some in self.in_passes(len(self.tokens(text)) for text in texts):
            logits = self._logits(self._inputs([texts[at] for at in some], self.limit))
            for at, row in zip(some, logits.float().softmax(1).tolist()):
                found[at] = {names[number]: value for number, value in enumerate(row)}
        return [found[at] for at in range(len(texts))]

    def _all_logits(self, examples: Examples) -> tuple[Tensor, Tensor]:
        """Return the examples' logits and their labels, in the order of the examples."""
        numbers, logits, labels = zip(*self.scored(examples))
        back = torch.tensor([at for some in numbers for at in some]).argsort()
        return torch.cat(logits).float().cpu()[back], torch.cat(labels).cpu()[back]

    def _best_scale(self, examples: Examples) -> tuple[float, float]:
        """Return the lowest loss that a factor on the logits gives, and that factor."""
        logits, labels = self._all_logits(examples)
        losses = (float(nn.functional.cross_entropy(s * logits, labels)) for s in _SCALES)
        return min(zip(losses, _SCALES), key=lambda each: each[0])

    @property
    def _reads_last_token(self) -> bool:
        return hasattr(self.network, "score")

    def _inputs(self, texts: list[str], length: int) -> dict[str, Tensor]:
        rows = self.tokenizer(texts, truncation=True, max_length=length)
        if any(
            len(row) == length and len(self.tokens(text, True)) > length
            for row, text in zip(rows["input_ids"], texts)
        ):
            self.note_cut(length)
        if not self._reads_last_token:
            return dict(
                self.tokenizer.pad(rows, padding_side="right", return_tensors="pt").to(self.device)
            )
        pad = self.tokenizer.pad_token_id
        ids, mask = left_padded(
            [_up_to_last_word(row, pad) for row in rows["input_ids"]], pad, self.device
        )
        return {"input_ids": ids, "attention_mask": mask} | positions_of(self.network, mask)

    def _logits(self, inputs: dict[str, Tensor]) -> Tensor:
        if not self._reads_last_token:
            return self.network(**inputs).logits
        # Such a model scores every position, and a guided step would spend its memory on them all.
        hidden = self.network.base_model(**inputs, use_cache=False).last_hidden_state
        return self.network.score(hidden[:, -1])

    @property
    def _head(self) -> nn.Linear:
        return [each for each in self.network.modules() if isinstance(each, nn.Linear)][-1]

    @torch.no_grad()
    def _point_head_at(self, examples: Examples) -> None:
        """Make the head the nearest-centroid classifier of these examples' features."""
        head, seen, numbers = self._head, list[Tensor](), list[int]()
        with head.register_forward_pre_hook(lambda _, args: seen.append(args[0].float())):
            for some in self.in_passes(map(self.length_of, examples)):
                self._logits(self._inputs([examples[at][0] for at in some], self.max_length))
                numbers += [self._config.label2id[examples[at][1]] for at in some]
        features = torch.cat(seen)
        members = nn.functional.one_hot(torch.tensor(numbers), head.out_features).to(features)
        mean = features.mean(0)
        offsets = members.T @ (features - mean) / members.sum(0).clamp(min=1).unsqueeze(1)
        if head.bias is None:  # Then the mean must give no logits by itself.
            offsets -= (offsets @ mean).outer(mean) / mean.square().sum()
        if spread := float(((features - mean) @ offsets.T).std()):
            head.weight.copy_(_FIRST_LOGITS * offsets / spread)
            if head.bias is not None:
                head.bias.copy_(-head.weight.float() @ mean)


def _up_to_last_word(tokens: list[int], pad: int) -> list[int]:
    """Cut any padding off the end, since transformers reads the last token that is not padding."""
    return tokens[: max((at for at, token in enumerate(tokens) if token != pad), default=0) + 1]
