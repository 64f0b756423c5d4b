"""Fine-tuning of distilgpt2 under a limit on its KL divergence from the pretrained model."""
