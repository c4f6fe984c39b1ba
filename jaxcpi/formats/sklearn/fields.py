"""The fields of scikit-learn's estimators that state no figure of the training rows.

The fields that do are named beside the rules that read them, in ``scan_steps.py``. Any other is reported as unread.
"""

_PARAMETERS = """
    coef_ intercept_ coefs_ intercepts_ _best_coefs _best_intercepts dual_coef_ _dual_coef_ _intercept_ _probA _probB
    _gamma coefs_paths_ _standard_coef _standard_intercept _average_coef _average_intercept a_ b_ X_thresholds_
    y_thresholds_ X_min_ X_max_ f_ estimator_weights_ estimators_features_ best_threshold_ threshold_ components_
    scalings_ rotations_ lambdas_ bsplines_ random_offset_ random_weights_ code_book_ offset_ support_ ranking_
    features_ max_abs_ n_bins_ _encoder _preprocessor _n_support
"""
"""Prediction needs them. Figures can be estimated from them, which is what an audit tests."""
_SIZES_AND_NAMES = """
    n_features_in_ feature_names_in_ classes_ classes n_classes_ n_outputs_ n_layers_ n_features_ _n_features
    n_features_out_ _n_features_out _n_features_outs _n_feature_outs n_output_features_ _n_out_full _min_degree
    _max_degree n_components_ _max_components n_estimators_ n_trees_per_iteration_ max_features_ _max_features
    n_categories_ n_splits_ rank_ _training_dim _n_threads n_features_to_select_ n_nonzero_coefs_ is_categorical_
    _label_binarizer label_binarizer_ _label_encoder le_ _le named_estimators_ stack_method_ output_indices_ _columns
    _remainder _transformer_to_input_indices _missing_indices drop_idx_ _drop_idx_after_grouping
    _is_categorical_remapped
"""
_TRAINING = """
    n_iter_ _num_iter fit_status_ dual_gap_ loss_ best_loss_ loss_curve_ train_score_ validation_score_
    validation_scores_ best_validation_score_ _no_improvement_count oob_score_ oob_scores_ oob_improvement_
    estimator_errors_ scores_ pvalues_ mse_path_ cv_results_ best_score_ best_index_ best_params_ loglike_
    explained_variance_ explained_variance_ratio_ noise_variance_ singular_values_ singular_ C_ Cs_ alpha_ alphas_
    lambda_ l1_ratio_ l1_ratios_ _optimizer _loss _base_loss _loss_function_ scorer_ _scorer _curve_scorer
    _checked_cv_orig _metadata_request _sklearn_output_config effective_metric_params_ _fit_dtype _fill_dtype
    param_grid param_distributions alphas Cs l1_ratios categories categorical_features monotonic_cst interaction_cst
"""
"""Scores, searched settings, and the tools of training."""
KNOWN_FIELDS = frozenset(f"{_PARAMETERS} {_SIZES_AND_NAMES} {_TRAINING}".split())
STORED_ROWS_FIELDS = ("_fit_X", "support_vectors_", "X_train_", "X_", "X_fit_")
