!!python/object:nht_nerfstudio.plugin.config.NHTTrainerConfig
_target: !!python/name:nht_nerfstudio.plugin.trainer.NHTTrainer ''
data: !!python/object/apply:pathlib.PosixPath
- capture
experiment_name: test
gradient_accumulation_steps: {}
load_checkpoint: null
load_config: null
load_dir: null
load_scheduler: true
load_step: null
log_gradients: false
logging: !!python/object:nerfstudio.configs.base_config.LoggingConfig
  local_writer: !!python/object:nerfstudio.configs.base_config.LocalWriterConfig
    _target: !!python/name:nht_nerfstudio.plugin.progress.ProgressWriter ''
    enable: true
    max_log_size: 10
    stats_to_track: !!python/tuple
    - !!python/object/apply:nerfstudio.utils.writer.EventName
      - Train Iter (time)
    - !!python/object/apply:nerfstudio.utils.writer.EventName
      - Train Rays / Sec
    - !!python/object/apply:nerfstudio.utils.writer.EventName
      - Test PSNR
    - !!python/object/apply:nerfstudio.utils.writer.EventName
      - Vis Rays / Sec
    - !!python/object/apply:nerfstudio.utils.writer.EventName
      - Test Rays / Sec
    - !!python/object/apply:nerfstudio.utils.writer.EventName
      - ETA (time)
  max_buffer_size: 20
  profiler: none
  relative_log_dir: !!python/object/apply:pathlib.PosixPath []
  steps_per_log: 10
machine: !!python/object:nerfstudio.configs.base_config.MachineConfig
  device_type: cpu
  dist_url: auto
  machine_rank: 0
  num_devices: 1
  num_machines: 1
  seed: 42
max_num_iterations: 400
method_name: nht-lite
mixed_precision: false
optimizers: {}
output_dir: !!python/object/apply:pathlib.PosixPath
- semantic-run
pipeline: !!python/object:nht_nerfstudio.plugin.pipeline.NHTPipelineConfig
  _target: !!python/name:nht_nerfstudio.plugin.pipeline.NHTPipeline ''
  datamanager: !!python/object:nht_nerfstudio.plugin.datamanager.NHTDataManagerConfig
    _target: !!python/name:nht_nerfstudio.plugin.datamanager.NHTDataManager ''
    cache_gigabytes: 2.0
    cache_images: cpu
    cache_images_type: uint8
    camera_res_scale_factor: 1.0
    data: &id001 !!python/object/apply:pathlib.PosixPath
    - capture
    dataparser: !!python/object:nht_nerfstudio.plugin.dataparser.NHTDataParserConfig
      _target: !!python/name:nht_nerfstudio.plugin.dataparser.NHTDataParser ''
      data: *id001
      downscale_factor: null
      eval_interval: 8
      max_image_size: 800
    eval_image_indices: null
    eval_num_images_to_sample_from: -1
    eval_num_times_to_repeat_images: -1
    feature_folder: !!python/object/apply:pathlib.PosixPath
    - capture
    - maps
    fps_reset_every: 100
    images_on_gpu: false
    masks_on_gpu: false
    max_thread_workers: null
    train_cameras_sampling_seed: 42
    train_cameras_sampling_strategy: random
  model: !!python/object:nht_nerfstudio.plugin.model.NHTModelConfig
    _target: !!python/name:nht_nerfstudio.plugin.model.NHTModel ''
    camera_optimizer: !!python/object:nerfstudio.cameras.camera_optimizers.CameraOptimizerConfig
      _target: !!python/name:nerfstudio.cameras.camera_optimizers.CameraOptimizer ''
      mode: SO3xR3
      optimizer: null
      rot_l2_penalty: 0.001
      scheduler: null
      trans_l2_penalty: 0.01
    clone_shift: 0.75
    collider_params: null
    color_only: 0.1
    correct_exposure: true
    coverage_weight: 0.02
    cut_triangles_from: 24.0
    decoder_layers: 2
    decoder_lr: 0.006
    decoder_width: 16
    distortion_weight: 0.0
    enable_collider: false
    eval_num_rays_per_chunk: 4096
    exposure_lr: 0.002
    feature_encoding: sincos
    features_lr: 0.07
    full_at: 0.5
    growth: 1.0
    initial_opacity: 0.5
    initial_scale: 2.0
    loss_coefficients: {}
    lpips: true
    max_primitives: 120
    means_lr: 0.0008
    min_weight: 0.01
    noise: 0.0
    normal_weight: 0.0
    num_features: 12
    opacities_lr: 0.05
    opacity_weight: 0.02
    pixel_strides: !!python/tuple
    - 1
    poses_lr: 0.0003
    primitive: triangle
    prompt: null
    quats_lr: 0.004
    refine_every: 0.05
    refine_start: 0.04
    refine_stop: 0.75
    refinement: error
    scale_weight: 0.005
    scales_lr: 0.015
    seed_colors: true
    semantic_head: true
    semantic_pixels: 1024
    semantic_weight: 1.0
    sparse_updates: true
    ssim_weight: 0.2
    surface_start: 0.23333333333333334
    text_weights: null
    view_encoding: per-ray
project_name: nerfstudio-project
prompt: null
relative_model_dir: !!python/object/apply:pathlib.PosixPath
- nerfstudio_models
save_only_latest_checkpoint: true
seconds_per_save: 45.0
start_paused: false
steps_per_eval_all_images: 5000
steps_per_eval_batch: 0
steps_per_eval_image: 500
steps_per_save: 0
timestamp: now
use_grad_scaler: false
version: 1
viewer: !!python/object:nerfstudio.configs.base_config.ViewerConfig
  camera_frustum_scale: 0.1
  default_composite_depth: true
  image_format: jpeg
  jpeg_quality: 75
  make_share_url: false
  max_num_display_images: 512
  num_rays_per_chunk: 32768
  quit_on_train_completion: false
  relative_log_filename: viewer_log_filename.txt
  websocket_host: 127.0.0.1
  websocket_port: null
  websocket_port_default: 7007
vis: tensorboard
