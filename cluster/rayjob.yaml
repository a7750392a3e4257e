# A campaign as a job for KubeRay 1.6 or later. Build and push the image of cluster/Dockerfile, put
# its name below, and make a volume claim `distopt` that holds campaign.toml and your own code.
#
#   kubectl apply -f cluster/rayjob.yaml
#   kubectl logs -f job/distopt
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: distopt
spec:
  # Samplers fill the pods that there are. Only resources.samplers asks the autoscaler for more.
  entrypoint: >-
    distopt run /data/campaign.toml --out /data/run --address auto
    --set resources.samplers=256 --set sampling.overlap=0.4
  backoffLimit: 3  # each try starts a new cluster, and the same command resumes
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"  # as in the Dockerfile
    enableInTreeAutoscaling: true
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # no samplers here; keep this pod off machines that get preempted
      template:
        spec:
          securityContext:
            fsGroup: 57439  # the image's user, who must be able to write the volume
          containers:
            - name: head
              image: &image YOUR-REGISTRY/distopt:1  # a new tag for each build, so that all pods agree
              env: &env
                - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
              resources:
                limits: {cpu: "4", memory: 16Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:  # only the head needs it
            - name: data
              persistentVolumeClaim: {claimName: distopt}
    workerGroupSpecs:
      - groupName: samplers
        replicas: 1
        minReplicas: 0
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                env: *env
                resources:
                  limits: {cpu: "16", memory: 32Gi}  # for GPUs, add nvidia.com/gpu: 1
