# A Ray cluster of virtual machines on AWS. From the root of a clone, with `ray[default]` and boto3:
#
#   image=$(aws ssm get-parameter --region us-east-1 --output text --query Parameter.Value --name \
#     /aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id)
#   sed -i "/^ *ImageId: &image/s/ami-.*/$image/" cluster/vms.yaml
#   ray up cluster/vms.yaml
#   ray rsync-up cluster/vms.yaml campaign/ '~/campaign/'
#   ray exec --tmux cluster/vms.yaml 'distopt run campaign/my.toml --out run --address auto \
#     --set sampling.overlap=0.4'
#   ray rsync-down cluster/vms.yaml '~/run/' run/
#   ray down cluster/vms.yaml   # deletes the head's disk, and the run with it
cluster_name: distopt
max_workers: 8

provider:
  type: aws
  region: us-east-1
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # no samplers here
    node_config:
      InstanceType: m6i.xlarge
      # The lines above fill in the newest image that has NVIDIA's driver, which suits machines
      # without GPUs too. The head starts the workers, and Ray's role for it may not look images up.
      ImageId: &image ami-to-be-filled-in
      BlockDeviceMappings: &disk
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200}}
  samplers:
    # Samplers fill the machines that there are. Set resources.samplers to ask for more.
    min_workers: 4
    max_workers: 8
    resources: {}
    node_config:
      InstanceType: c6i.8xlarge
      ImageId: *image
      BlockDeviceMappings: *disk
      InstanceMarketOptions: {MarketType: spot}  # a preempted one costs its segments in flight
  gpu_samplers:
    # For GPUs, swap these two numbers with those of `samplers`.
    min_workers: 0
    max_workers: 0
    resources: {CPU: 8, GPU: 1}
    node_config:
      InstanceType: g6.2xlarge
      ImageId: *image
      BlockDeviceMappings: *disk
      InstanceMarketOptions: {MarketType: spot}

file_mounts:
  ~/distopt: .
rsync_exclude: ["**/.git", "**/.venv", "**/runs"]

# Nodes whose Python or Ray differ even by a patch cannot join, and a worker may be set up days
# after the head. A machine with a GPU gets HOOMD's build for it.
setup_commands:
  - >-
    test -x ~/distopt/.venv/bin/python || python3 ~/distopt/scripts/create_env.py ~/distopt/.venv
    python=3.12.15 "hoomd=7.2.0=*$(nvidia-smi -L &>/dev/null && echo gpu || echo cpu)*"
  - ~/distopt/.venv/bin/python -m pip install --quiet ~/distopt "ray[default]==2.61.0" boto3
  - grep -q distopt/.venv ~/.bashrc || echo 'export PATH=~/distopt/.venv/bin:$PATH' >> ~/.bashrc

# After editing this file, use `ray up --no-restart`: these commands expect Ray not to be running.
head_start_ray_commands:
  - >-
    ulimit -n 65536; ray start --head --port=6379 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ulimit -n 65536; ray start --address="$RAY_HEAD_IP:6379" --disable-usage-stats
