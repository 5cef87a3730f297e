from dataclasses import replace

import numpy as np
import pytest
import torch
from transformers import (
    AutoModel,
    AutoModelForCausalLM,
    BertConfig,
    DistilBertConfig,
    GPT2Config,
    LlamaConfig,
    T5Config,
    Trainer,
    TrainingArguments,
)

from eeg_tokenizer import EEGTokenizer, EEGTokenizerError
from eeg_tokenizer.modeling import (
    EEGCollator,
    EEGForCausalLM,
    EEGForMaskedLM,
    EEGForSequenceClassification,
    EEGModel,
)
from eeg_tokenizer.simulation import TEN_TWENTY, simulate_eeg

SIZES = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
BACKBONES = {
    "llama": LlamaConfig(intermediate_size=16, **SIZES),
    "gpt2": GPT2Config(**SIZES),
    "bert": BertConfig(intermediate_size=16, **SIZES),
}
each_backbone = pytest.mark.parametrize("backbone", BACKBONES)


def build(head, tok, backbone="llama"):
    """A model whose weights are all random, since some start at zero and would hide faults."""
    torch.manual_seed(0)
    model = head.from_tokenizer(tok, BACKBONES[backbone]).eval()
    for parameter in model.parameters():
        if parameter.requires_grad:
            torch.nn.init.normal_(parameter, std=0.1)
    return model


def outputs(model, tok, encodings, **options):
    with torch.no_grad():
        return model(**tok(encodings, padding=True, return_tensors="pt", **options))


def test_a_channel_and_frame_is_one_step(shallow):
    signal = simulate_eeg(30 / shallow.codec.config.frame_rate)
    encoding = shallow.encode(signal, sfreq=256, ch_names=TEN_TWENTY, unit="uV")
    model, lengths = build(EEGModel, shallow, "bert"), []
    model.backbone.register_forward_hook(lambda _, __, out: lengths.append(out[0].shape[1]))
    assert outputs(model, shallow, [encoding]).last_hidden_state.shape == (1, 30, 19, 16)
    assert lengths == [570]  # more than BERT's 512 positions, which count frames


@each_backbone
@pytest.mark.parametrize("head", [EEGForCausalLM, EEGForMaskedLM, EEGForSequenceClassification])
def test_neither_padding_nor_layout_changes_a_result(shallow, montages, head, backbone):
    model = build(head, shallow, backbone)
    alone = outputs(model, shallow, montages[1:]).logits[0]
    for options in ({"layout": "parallel"}, {"layout": "delayed"}, {"padding_side": "left"}):
        mixed = outputs(model, shallow, montages, **options).logits[1]
        torch.testing.assert_close(mixed[tuple(map(slice, alone.shape))], alone, atol=1e-3, rtol=0)


@each_backbone
def test_a_step_is_predicted_from_earlier_steps_alone(shallow, montages, backbone):
    model, changed = build(EEGForCausalLM, shallow, backbone), montages[0].codes.copy()
    changed[2, :, 4] ^= 1
    # One call each, since the rows of a batch may be rounded differently in different threads.
    pair = (montages[0], replace(montages[0], codes=changed))
    before, after = (outputs(model, shallow, [encoding]).logits[0] for encoding in pair)
    differs = (before - after).abs().amax(dim=(2, 3)).flatten() > 1e-5
    assert differs.nonzero().min() == 4 * 5 + 3


@each_backbone
def test_a_masked_step_is_predicted_from_later_steps_too(shallow, montages, backbone):
    model, changed = build(EEGForMaskedLM, shallow, backbone), montages[0].codes.copy()
    changed[..., -1] ^= 255
    batch = shallow([montages[0], replace(montages[0], codes=changed)], return_tensors="pt")
    batch["input_ids"][batch["time_ids"] == 0] = shallow.mask_token_id
    before, after = model(**batch).logits[:, 0]
    assert (before - after).abs().max() > 1e-4


def test_the_loss_is_that_of_the_logits_and_starts_near_uniform(shallow, montages):
    model = EEGForCausalLM.from_tokenizer(shallow, BACKBONES["llama"])
    batch = EEGCollator(shallow)(montages[:1])
    output = model.eval()(**batch)
    codes = torch.from_numpy(montages[0].codes).long().permute(2, 0, 1)
    expected = torch.nn.functional.cross_entropy(output.logits.flatten(0, -2), codes.flatten())
    torch.testing.assert_close(output.loss, expected)
    torch.testing.assert_close(model.train()(**batch).loss, expected)
    assert expected < 2 * np.log(1024)


@pytest.mark.parametrize(("head", "mask"), [(EEGForCausalLM, None), (EEGForMaskedLM, "channel")])
def test_trainer_teaches_a_head_whose_weights_the_others_load(
    shallow, montages, tmp_path, head, mask
):
    model, collator = (
        head.from_tokenizer(shallow, BACKBONES["bert"]),
        EEGCollator(shallow, mask=mask),
    )
    arguments = TrainingArguments(
        tmp_path, max_steps=8, learning_rate=0.01, use_cpu=True, save_strategy="no"
    )
    trainer = Trainer(model, arguments, collator, montages, montages)
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    assert trainer.evaluate()["eval_loss"] < before - 0.3
    trainer.save_model()

    assert EEGTokenizer.from_pretrained(tmp_path).vocab_size == shallow.vocab_size
    assert model.model.codec.fingerprint == shallow.codec.fingerprint
    expected = outputs(model.eval(), shallow, montages).logits
    torch.testing.assert_close(
        outputs(head.from_pretrained(tmp_path), shallow, montages).logits, expected
    )
    for other in (AutoModel, AutoModelForCausalLM, EEGForMaskedLM, EEGForSequenceClassification):
        loaded = other.from_pretrained(tmp_path)
        torch.testing.assert_close(loaded.base_model.state_dict(), model.model.state_dict())
        assert outputs(loaded, shallow, montages)[0].isfinite().all()


@pytest.mark.parametrize("name", ["banded-v1", "braincodec-64x-v1", "dac-mc-small-v1"])
def test_every_codec_gives_a_model_that_loads_and_generates(name, tmp_path):
    tok = EEGTokenizer.from_pretrained(name)
    encoding = tok.encode(simulate_eeg(4)[:3], sfreq=256, ch_names=TEN_TWENTY[:3], unit="uV")
    model = build(EEGForCausalLM, tok)
    model.save_pretrained(tmp_path)
    loaded, batch = EEGForCausalLM.from_pretrained(tmp_path), EEGCollator(tok)([encoding])
    assert loaded(**batch).loss == model(**batch).loss
    raw = tok.decode(loaded.generate(**batch, max_new_frames=1))
    assert raw.duration == pytest.approx(4 + 1 / encoding.frame_rate)


@each_backbone
def test_generation_takes_the_codes_that_the_whole_model_predicts(shallow, montages, backbone):
    model = build(EEGForCausalLM, shallow, backbone)
    prompts = shallow(montages, layout="parallel", padding=True, return_tensors="pt")
    generated = model.generate(**prompts, max_new_frames=2, temperature=0)
    for ids, prompt in zip(generated, montages, strict=True):
        encoding, frames = shallow._as_encoding(ids, shallow.fingerprint), prompt.codes.shape[-1]
        np.testing.assert_array_equal(encoding.codes[..., :frames], prompt.codes)
        likeliest = outputs(model, shallow, [encoding]).logits[0].argmax(dim=-1).permute(1, 2, 0)
        assert encoding.codes.shape[-1] == frames + 2
        np.testing.assert_array_equal(encoding.codes[..., frames:], likeliest[..., frames:])


def test_half_precision_leaves_the_codec_alone(shallow, montages, tmp_path):
    model, batch = build(EEGForCausalLM, shallow), EEGCollator(shallow)(montages)
    model.save_pretrained(tmp_path)
    half = EEGForCausalLM.from_pretrained(tmp_path, dtype=torch.bfloat16)
    assert half.model.codec.fingerprint == shallow.codec.fingerprint
    expected = pytest.approx(model(**batch).loss.item(), rel=0.03)
    assert half(**batch).loss.item() == expected
    with torch.autocast("cpu"):
        assert model(**batch).loss.item() == expected


def test_slips_get_one_line(tok, shallow, montages):
    causal, masked = build(EEGForCausalLM, shallow), build(EEGForMaskedLM, shallow)
    batch = EEGCollator(shallow)(montages)
    short = GPT2Config(n_positions=4, **SIZES)
    slips = {
        "have 2 codebooks": lambda: outputs(causal, tok, montages, num_codebooks=2),
        "mask='channel'": lambda: masked(**batch),
        "no mask": lambda: causal(**EEGCollator(shallow, mask="frame")(montages)),
        "the classes": lambda: build(EEGForSequenceClassification, shallow)(**batch),
        "no tensor time_ids": lambda: causal(batch["input_ids"]),
        "no option 'max_new_tokens'": lambda: causal.generate(**batch, max_new_tokens=5),
        "max_new_frames is 0": lambda: causal.generate(**batch, max_new_frames=0),
        "later steps": lambda: EEGForCausalLM.from_tokenizer(shallow, DistilBertConfig()),
        "T5Config": lambda: EEGModel.from_tokenizer(shallow, T5Config()),
        "from_tokenizer": lambda: EEGForCausalLM(causal.config)(**batch),
        "4 positions": lambda: EEGModel.from_tokenizer(shallow, short)(**batch),
    }
    for message, slip in slips.items():
        with pytest.raises(EEGTokenizerError, match=message):
            slip()
