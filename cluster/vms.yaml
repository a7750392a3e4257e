# A Ray cluster of virtual machines on AWS. From the root of a clone, with `ray[default]` and boto3:
#
#   ray up cluster/vms.yaml
#   ray rsync-up cluster/vms.yaml campaign/ '~/campaign/'
#   ray exec --tmux cluster/vms.yaml 'distopt run campaign/my.toml --out run --address auto'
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
      BlockDeviceMappings:
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200}}
  samplers:
    # Samplers fill the machines that there are. Set resources.samplers to ask for more.
    min_workers: 4
    max_workers: 8
    resources: {}
    node_config:
      InstanceType: c6i.8xlarge
      InstanceMarketOptions: {MarketType: spot}  # a preempted one costs its segments in flight

file_mounts:
  ~/distopt: .
rsync_exclude: ["**/.git", "**/.venv", "**/runs"]

setup_commands:
  - make -C ~/distopt env
  - ~/distopt/.venv/bin/python -m pip install --quiet "ray[default]" boto3
  - grep -q distopt/.venv ~/.bashrc || echo 'export PATH=~/distopt/.venv/bin:$PATH' >> ~/.bashrc

# After editing this file, use `ray up --no-restart`: these commands expect Ray not to be running.
head_start_ray_commands:
  - >-
    ulimit -n 65536; ray start --head --port=6379 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ulimit -n 65536; ray start --address="$RAY_HEAD_IP:6379" --disable-usage-stats
