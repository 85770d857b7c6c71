# Goes after any of eval1 to eval4: that config's reward model steers, and these three score the responses.
# `srs agreement` with the same two files measures how far they agree.
out: runs/cross-reward
scorers:
  skywork-qwen: Skywork/Skywork-Reward-V2-Qwen3-8B
  skywork-llama: Skywork/Skywork-Reward-Llama-3.1-8B
  ultrarm: openbmb/UltraRM-13b
