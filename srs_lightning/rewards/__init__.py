"""What a reward is: functions, classifiers, sums and noise."""
