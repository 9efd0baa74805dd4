# Two nodes on your PostgreSQL, for Kubernetes 1.30 or later. docs/operations.md shows how to make the Secret.
# Before applying, set the image and the subject.
apiVersion: v1
kind: ConfigMap
metadata:
  name: pushfan
data:
  pushfan.yaml: |
    threads: 2 # keep equal to the CPU request
    drain_timeout: 30s
    identities:
      default:
        key_file: /run/secrets/pushfan/vapid_key
        subject: mailto:ops@example.com
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pushfan
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: pushfan}
  template:
    metadata:
      labels: {app.kubernetes.io/name: pushfan}
    spec:
      terminationGracePeriodSeconds: 45 # longer than the preStop sleep and drain_timeout together
      automountServiceAccountToken: false
      enableServiceLinks: false # they would set PUSHFAN_PORT and others, which draw warnings
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: pushfan}
      containers:
        - name: pushfan
          image: registry.example.com/pushfan:your-tag # built from docker/Dockerfile
          env:
            - {name: PUSHFAN_CONFIG, value: /etc/pushfan/pushfan.yaml}
            - {name: PUSHFAN_STORE_FILE, value: /run/secrets/pushfan/store_url}
            - {name: PUSHFAN_API_TOKENS_FILE, value: /run/secrets/pushfan/api_token}
          ports:
            - {name: api, containerPort: 8030}
          # A node listens only after it has migrated the database, or waited for another to.
          startupProbe:
            httpGet: {path: /healthz, port: api}
            periodSeconds: 2
            failureThreshold: 150
          # /healthz stays 200 while the database is away: a restart would lose the outcomes that the node is holding.
          livenessProbe:
            httpGet: {path: /healthz, port: api}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: api}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 2
          lifecycle:
            preStop:
              sleep: {seconds: 5} # new jobs get 503 after SIGTERM, so first let the Service drop this pod
          resources:
            requests: {cpu: "2", memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/pushfan, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/pushfan, readOnly: true}
            - {name: scratch, mountPath: /data} # for large uploads on their way to the database
      volumes:
        - name: config
          configMap: {name: pushfan}
        - name: secrets
          secret: {secretName: pushfan, defaultMode: 0440}
        - name: scratch
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: pushfan
spec:
  selector: {app.kubernetes.io/name: pushfan}
  ports:
    - {name: api, port: 8030, targetPort: api}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pushfan
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow # while the database is away no pod is ready, which must not block a node's drain
  selector:
    matchLabels: {app.kubernetes.io/name: pushfan}
