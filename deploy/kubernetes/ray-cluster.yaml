# A Ray head with autoscaling workers, for the KubeRay operator (1.6 or newer).
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: tailbound
spec:
  rayVersion: "2.61.0"
  authOptions: {mode: token, secretName: tailbound-ray}
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 120
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
      num-gpus: "0"
      include-dashboard: "false"
      object-store-memory: "100000000"
    template:
      metadata:
        labels: {app.kubernetes.io/part-of: tailbound}
      spec:
        enableServiceLinks: false
        securityContext: &user
          runAsNonRoot: true
          runAsUser: 10001
          seccompProfile: {type: RuntimeDefault}
        containers:
          - name: head
            image: tailbound:0.1.0
            securityContext: &confined
              allowPrivilegeEscalation: false
              capabilities: {drop: [ALL]}
            ports:
              - {name: gcs-server, containerPort: 6379}
            resources:
              requests: {cpu: 500m, memory: 2Gi}
              limits: {memory: 2Gi}
            # KubeRay's own probes need the dashboard agent, which the image does not have.
            readinessProbe: {tcpSocket: {port: 6379}}
            livenessProbe: {tcpSocket: {port: 6379}, initialDelaySeconds: 60}
  workerGroupSpecs:
    - groupName: workers
      replicas: 1
      minReplicas: 1
      maxReplicas: 8 # times the CPUs of each makes TAILBOUND_WORKERS in api.yaml
      rayStartParams:
        num-gpus: "0"
        node-manager-port: "6380"
        object-store-memory: "4800000000"
      template:
        metadata:
          labels: {app.kubernetes.io/part-of: tailbound}
        spec:
          enableServiceLinks: false
          securityContext: *user
          containers:
            - name: worker
              image: tailbound:0.1.0
              securityContext: *confined
              resources:
                requests: {cpu: "4", memory: 10Gi}
                limits: {cpu: "4", memory: 10Gi}
              readinessProbe: {tcpSocket: {port: 6380}}
              livenessProbe: {tcpSocket: {port: 6380}, initialDelaySeconds: 60}
