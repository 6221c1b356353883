# Two API servers and their data folder. docs/deploying.md shows how to make the secrets.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tailbound-data
spec:
  accessModes: [ReadWriteMany] # both servers use it
  resources:
    requests: {storage: 50Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tailbound-api
spec:
  replicas: 2
  strategy: {type: Recreate} # all servers must have one version
  selector:
    matchLabels: {app.kubernetes.io/name: tailbound-api}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tailbound-api
        app.kubernetes.io/part-of: tailbound
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # or a Service called tailbound would set TAILBOUND_PORT
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tailbound-api}
      containers:
        - name: api
          image: tailbound:0.1.0
          command:
            - sh
            - -c
            - >-
              ray start --address=$TAILBOUND_RAY_ADDRESS --num-cpus=0 --num-gpus=0
              --object-store-memory=4800000000
              && exec tailbound serve --host 0.0.0.0
          env:
            - {name: TAILBOUND_RAY_ADDRESS, value: "tailbound-head-svc:6379"}
            - {name: TAILBOUND_WORKERS, value: "32"}
            - {name: TAILBOUND_DATABASE_URL, value: "postgresql://tailbound@tailbound-postgres/tailbound"}
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: {name: tailbound-postgres, key: password}
            - name: TAILBOUND_TOKEN
              valueFrom:
                secretKeyRef: {name: tailbound-api, key: token}
            - name: RAY_AUTH_TOKEN
              valueFrom:
                secretKeyRef: {name: tailbound-ray, key: auth_token}
          ports:
            - {name: http, containerPort: 8000}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: "1", memory: 12Gi}
            limits: {memory: 12Gi}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
            failureThreshold: 6
          # Not /readyz: with no workers, users can still queue jobs and read results.
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: shared-memory, mountPath: /dev/shm}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: tailbound-data}
        - name: shared-memory
          emptyDir: {medium: Memory, sizeLimit: 5Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: tailbound-api
spec:
  selector: {app.kubernetes.io/name: tailbound-api}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
# Ray's and PostgreSQL's traffic is not encrypted, so their ports are open only to Tailbound's own pods.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tailbound
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: tailbound}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/part-of: tailbound}
    - ports:
        - {port: 8000}
