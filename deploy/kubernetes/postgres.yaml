# One PostgreSQL. To use a managed one, leave this out and change TAILBOUND_DATABASE_URL in api.yaml.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tailbound-postgres
spec:
  serviceName: tailbound-postgres
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: tailbound-postgres}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tailbound-postgres
        app.kubernetes.io/part-of: tailbound
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: postgres
          image: postgres:16
          env:
            - {name: POSTGRES_USER, value: tailbound}
            - {name: PGDATA, value: /var/lib/postgresql/data/tailbound}
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: {name: tailbound-postgres, key: password}
          ports:
            - {name: postgres, containerPort: 5432}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 2Gi}
          readinessProbe:
            exec:
              command: [pg_isready, --host=127.0.0.1, --username=tailbound]
            periodSeconds: 5
          volumeMounts:
            - {name: database, mountPath: /var/lib/postgresql/data}
  volumeClaimTemplates:
    - metadata: {name: database}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: tailbound-postgres
spec:
  selector: {app.kubernetes.io/name: tailbound-postgres}
  ports:
    - {name: postgres, port: 5432, targetPort: postgres}
