"""Any scikit-learn regressor as a pricing estimator."""
