# The model example and its benchmark, against a real small model on loopback. See examples/model/README.md.
MODEL_NAME := HuggingFaceTB/SmolLM2-135M-Instruct
MODEL_VENV := $(CACHE)/model-$(firstword $(shell cksum tests/model/requirements.txt))
MODEL_FILE := $(CACHE)/smollm2-$(firstword $(shell cksum tests/model/convert.py)).gguf
LLAMA_PREFIX := $(CACHE)/llama.cpp
LLAMA_SERVER := $(or $(shell command -v llama-server),$(LLAMA_PREFIX)/bin/llama-server)
WITH_MODEL = PATH="$(BIN):$(MODEL_VENV)/bin:$$PATH" tests/model/with-model.sh "$(LLAMA_SERVER)" "$(MODEL_FILE)"

$(LLAMA_PREFIX)/bin/llama-server:
	@command -v micromamba >/dev/null || { echo "This needs llama.cpp's llama-server on PATH (brew install llama.cpp, or" \
		"see https://github.com/ggml-org/llama.cpp), or micromamba, with which it installs one." >&2; exit 1; }
	micromamba create --yes --quiet --root-prefix $(CACHE)/mamba --prefix $(LLAMA_PREFIX) \
		--override-channels --channel conda-forge 'llama.cpp=*=cpu*'

$(MODEL_VENV)/ready:
	python3 -m venv $(MODEL_VENV)
	$(MODEL_VENV)/bin/pip install --quiet --disable-pip-version-check -r tests/model/requirements.txt
	touch $@

$(MODEL_FILE): | $(MODEL_VENV)/ready
	HF_HUB_DISABLE_TELEMETRY=1 HF_HUB_CACHE=$(CACHE)/huggingface \
		$(MODEL_VENV)/bin/python tests/model/convert.py $(MODEL_NAME) $@.part
	mv $@.part $@

.PHONY: demo-model bench-model
demo-model bench-model: $(LLAMA_SERVER) build $(MODEL_VENV)/ready $(MODEL_FILE)

demo-model: ## Trace a value that a real small language model copied from its prompt's example
	@$(WITH_MODEL) examples/model/demo.sh

bench-model: ## Count how often `why --within` finds the sentence behind that model's answer
	@$(WITH_MODEL) tests/model/bench.sh $(ARGS)
