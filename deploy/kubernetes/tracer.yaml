# The service alone: bring Redis and a broker, set up as in ../redis and ../mosquitto. video.yaml has the rest.
#   ../make-secrets && kubectl create secret generic tracer --from-file=../secrets
#   kubectl apply -f tracer.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: tracer
data:
  TRACER_REDIS: redis://redis:6379
  TRACER_MQTT: mqtt://tracer@mosquitto:1883
  TRACER_WAIT_REPLICAS: "0"
  # The memory for scores. The container's limit below leaves room for everything else.
  TRACER_MEMORY_LIMIT: 6GiB
  TRACER_REDIS_PASSWORD_FILE: /run/secrets/redis_password
  TRACER_MQTT_PASSWORD_FILE: /run/secrets/mqtt_tracer
  TRACER_MASTER_KEY_FILE: /run/secrets/master_key
  TRACER_API_TOKEN_FILE: /run/secrets/api_token
  TRACER_EDGE_TOKEN_FILE: /run/secrets/edge_token
  TRACER_READ_TOKEN_FILE: /run/secrets/read_token
  TRACER_WATCHER_TOKEN_FILE: /run/secrets/watcher_token
  TRACER_TOKEN_MAC_KEY_FILE: /run/secrets/token_mac_key
  TRACER_TOKEN_PATTERN_KEY_FILE: /run/secrets/token_pattern_key
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tracer
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app: tracer }
  template:
    metadata:
      labels: { app: tracer }
      # A scrape by annotation sends no token, and so sees no scores. scrape.yml has a job that sends one.
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8080"
    spec:
      automountServiceAccountToken: false
      # Kubernetes would otherwise add TRACER_* variables of its own for the Service below.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: tracer }
      containers:
        - name: tracer
          # Built from ../Dockerfile and pushed where your cluster can pull it.
          image: tracer:0.1.0
          envFrom:
            - configMapRef: { name: tracer }
          ports:
            - { name: http, containerPort: 8080 }
          resources:
            requests: { cpu: "2", memory: 8Gi }
            limits: { memory: 8Gi }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          # Do not use /readyz here: viewers must still get tokens while the broker is down.
          readinessProbe:
            httpGet: { path: /readyz/api, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: secrets, mountPath: /run/secrets, readOnly: true }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: secrets
          secret:
            secretName: tracer
            defaultMode: 0440
            # Mount only the service's own secrets, and not the detectors' or the back end's passwords.
            items:
              - { key: redis_password, path: redis_password }
              - { key: mqtt_tracer, path: mqtt_tracer }
              - { key: master_key, path: master_key }
              - { key: api_token, path: api_token }
              - { key: edge_token, path: edge_token }
              - { key: read_token, path: read_token }
              - { key: watcher_token, path: watcher_token }
              - { key: token_mac_key, path: token_mac_key }
              - { key: token_pattern_key, path: token_pattern_key }
        - name: scratch
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: tracer
spec:
  selector: { app: tracer }
  ports:
    - { name: http, port: 8080, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tracer
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: tracer }
