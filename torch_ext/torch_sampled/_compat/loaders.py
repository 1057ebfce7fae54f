"""How transformers' from_pretrained says what it has filled. It has no hook for modules of other packages."""

# It sets this on each tensor that it has loaded, and on each module once it has initialised the rest.
INITIALIZED = "_is_hf_initialized"
