# A first look: `extends: [../conf/quick.yaml]`.
tuning: { trials: 4 }
