# An overnight search. The timeout is for each model, in seconds.
tuning: { trials: 200, timeout: 7200 }
