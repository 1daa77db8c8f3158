"""Downloads SmolLM2 from Hugging Face and writes it as GGUF, which llama.cpp reads: convert.py MODEL FILE.

llama.cpp's own converter needs PyTorch, and is not in its packages. This one knows only the SmolLM2 family.
"""

import json
import sys
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import safetensors
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray

ARCHITECTURE = gguf.MODEL_ARCH.LLAMA
QUANTISATION = gguf.GGMLQuantizationType.Q8_0


def download(model: str, name: str) -> bytes:
    return Path(hf_hub_download(model, name)).read_bytes()


def add_shape(writer: gguf.GGUFWriter, config: dict[str, Any]) -> None:
    writer.add_file_type(gguf.LlamaFileType.MOSTLY_Q8_0)
    writer.add_quantization_version(gguf.GGML_QUANT_VERSION)
    writer.add_vocab_size(config["vocab_size"])
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_block_count(config["num_hidden_layers"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_rope_freq_base(config["rope_theta"])
    writer.add_rope_dimension_count(config["hidden_size"] // config["num_attention_heads"])


def add_tokenizer(writer: gguf.GGUFWriter, tokenizer: dict[str, Any], settings: dict[str, Any]) -> None:
    ids: dict[str, int] = tokenizer["model"]["vocab"]
    tokens = sorted(ids, key=ids.__getitem__)
    special = {token["content"] for token in tokenizer["added_tokens"] if token["special"]}
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list(tokens)
    writer.add_token_types([gguf.TokenType.CONTROL if token in special else gguf.TokenType.NORMAL for token in tokens])
    writer.add_token_merges(tokenizer["model"]["merges"])
    writer.add_bos_token_id(ids[settings["bos_token"]])
    writer.add_eos_token_id(ids[settings["eos_token"]])
    writer.add_add_bos_token(False)
    writer.add_chat_template(settings["chat_template"])


def from_bfloat16(tensor: dict[str, Any]) -> NDArray[np.float32]:
    """NumPy lacks the type, which is the upper half of a float32."""
    if tensor["dtype"] != "BF16":
        sys.exit(f"expected weights in BF16, and found {tensor['dtype']}")
    halves = np.frombuffer(tensor["data"], dtype="<u2").astype(np.uint32)
    weights: NDArray[np.float32] = (halves << 16).view(np.float32).reshape(tensor["shape"])
    return weights


def interleaved(weights: NDArray[np.float32], heads: int) -> NDArray[np.float32]:
    """Hugging Face rotates each head's first half against its second, and llama.cpp rotates neighbouring rows."""
    return weights.reshape(heads, 2, -1, weights.shape[1]).swapaxes(1, 2).reshape(weights.shape)


def add_weights(writer: gguf.GGUFWriter, config: dict[str, Any], stored: bytes) -> None:
    names = gguf.get_tensor_name_map(ARCHITECTURE, config["num_hidden_layers"])
    for stored_name, tensor in sorted(safetensors.deserialize(stored)):
        name, weights = names.get_name(stored_name, try_suffixes=(".weight",)), from_bfloat16(tensor)
        if "q_proj" in stored_name:
            weights = interleaved(weights, config["num_attention_heads"])
        elif "k_proj" in stored_name:
            weights = interleaved(weights, config["num_key_value_heads"])
        if weights.ndim == 1:
            writer.add_tensor(name, weights)
        else:
            writer.add_tensor(name, gguf.quantize(weights, QUANTISATION), raw_dtype=QUANTISATION)


def main(model: str, file: str) -> None:
    config, tokenizer, settings = (
        json.loads(download(model, name)) for name in ("config.json", "tokenizer.json", "tokenizer_config.json")
    )
    writer = gguf.GGUFWriter(file, gguf.MODEL_ARCH_NAMES[ARCHITECTURE])
    writer.add_name(model)
    add_shape(writer, config)
    add_tokenizer(writer, tokenizer, settings)
    add_weights(writer, config, download(model, "model.safetensors"))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
