"""The fields of LightGBM's file that scan understands. It lists any other as unread, and cleaning drops it."""

HEAD = {
    *("tree", "version", "num_class", "num_tree_per_iteration", "label_index", "max_feature_idx", "objective"),
    *("average_output", "boost_from_average", "feature_names", "monotone_constraints", "feature_infos", "tree_sizes"),
}
TESTED_VERSIONS = ("v2", "v3", "v4")
BALANCING = ("scale_pos_weight", "pos_bagging_fraction", "neg_bagging_fraction")
"""Settings that are often computed from the label's rate."""
_PRIVATE = """
    seed bagging_seed feature_fraction_seed extra_seed drop_seed data_random_seed objective_seed
    data valid forcedsplits_filename forcedbins_filename parser_config_file machine_list_filename machines
    output_model input_model output_result convert_model initscore_filename valid_data_initscores auc_mu_weights
"""
_HARMLESS = """
    boosting objective metric tree_learner device_type data_sample_strategy num_iterations learning_rate num_leaves
    num_threads deterministic force_col_wise force_row_wise histogram_pool_size max_depth min_data_in_leaf
    min_sum_hessian_in_leaf bagging_fraction bagging_freq bagging_by_query feature_fraction feature_fraction_bynode
    extra_trees early_stopping_round early_stopping_min_delta first_metric_only max_delta_step lambda_l1 lambda_l2
    linear_lambda min_gain_to_split drop_rate max_drop skip_drop xgboost_dart_mode uniform_drop top_rate other_rate
    min_data_per_group max_cat_threshold cat_l2 cat_smooth max_cat_to_onehot top_k monotone_constraints
    monotone_constraints_method monotone_penalty feature_contri refit_decay_rate cegb_tradeoff cegb_penalty_split
    cegb_penalty_feature_lazy cegb_penalty_feature_coupled path_smooth interaction_constraints verbosity
    saved_feature_importance_type use_quantized_grad num_grad_quant_bins quant_train_renew_leaf stochastic_rounding
    linear_tree max_bin max_bin_by_feature min_data_in_bin bin_construct_sample_cnt is_enable_sparse enable_bundle
    use_missing zero_as_missing feature_pre_filter pre_partition two_round header label_column weight_column
    group_column ignore_column categorical_feature precise_float_parser num_class is_unbalance sigmoid
    boost_from_average reg_sqrt alpha fair_c poisson_max_delta_step tweedie_variance_power lambdarank_truncation_level
    lambdarank_norm label_gain lambdarank_position_bias_regularization eval_at multi_error_top_k num_machines
    local_listen_port time_out gpu_platform_id gpu_device_id gpu_device_id_list gpu_use_dp num_gpu
    snapshot_freq max_conflict_rate sparse_threshold save_binary enable_load_from_binary_file predict_raw_score
    predict_leaf_index predict_contrib num_iteration_predict pred_early_stop pred_early_stop_freq pred_early_stop_margin
    convert_model_language max_position lambdamart_norm metric_freq is_provide_training_metric
    predict_disable_shape_check
"""
HARMLESS_SETTINGS = frozenset(_HARMLESS.split())
KNOWN_SETTINGS = HARMLESS_SETTINGS | {*_PRIVATE.split(), *BALANCING}
