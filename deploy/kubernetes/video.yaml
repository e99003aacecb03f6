# The encoder and the origin of one event, with watchers and edges. Apply tracer.yaml and create the event first.
# The images are ../Dockerfile's targets `video` and `edge`. Each container gets only its own secrets.
apiVersion: v1
kind: ConfigMap
metadata:
  name: tracer-video
data:
  EVENT: final
  TRACER_URL: http://tracer:8080
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tracer-origin
spec:
  # The origin writes this volume, and watchers and edges on other nodes read it. docs/operating/deployment.md has its requirements.
  accessModes: [ReadWriteMany]
  resources:
    requests: { storage: 10Gi }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tracer-stream
spec:
  # Only one origin may write an event's folder.
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: tracer-stream }
  template:
    metadata:
      labels: { app: tracer-stream }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: encoder
          image: tracer-video:0.1.0
          args: [encode, $(EVENT), "rtmp://0.0.0.0:1935/live/stream", --listen, --stay-live, --out, /srv/packager, --metrics, "0.0.0.0:9101"]
          envFrom:
            - configMapRef: { name: tracer-video }
          env:
            - { name: TRACER_API_TOKEN_FILE, value: /run/secrets/read_token }
          ports:
            - { name: rtmp, containerPort: 1935 }
            - { name: encoder-metrics, containerPort: 9101 }
          resources:
            requests: { cpu: "4", memory: 4Gi }
            limits: { memory: 4Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: encoder-secrets, mountPath: /run/secrets, readOnly: true }
            - { name: scratch, mountPath: /tmp, subPath: encoder }
            - { name: packager, mountPath: /srv/packager }
        - name: origin
          image: tracer-video:0.1.0
          args: [origin, $(EVENT), /srv/packager/a, /srv/packager/b, --out, /srv/origin, --metrics, "0.0.0.0:9102"]
          envFrom:
            - configMapRef: { name: tracer-video }
          env:
            - { name: TRACER_MQTT, value: "mqtt://packager@mosquitto:1883" }
            - { name: TRACER_MQTT_PASSWORD_FILE, value: /run/secrets/mqtt_packager }
            - { name: TRACER_API_TOKEN_FILE, value: /run/secrets/read_token }
          ports:
            - { name: origin-metrics, containerPort: 9102 }
          resources:
            requests: { cpu: "500m", memory: 1Gi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: origin-secrets, mountPath: /run/secrets, readOnly: true }
            - { name: scratch, mountPath: /tmp, subPath: origin }
            - { name: packager, mountPath: /srv/packager, readOnly: true }
            - { name: origin, mountPath: /srv/origin }
      volumes:
        - name: encoder-secrets
          secret:
            secretName: tracer
            defaultMode: 0440
            items:
              - { key: read_token, path: read_token }
        - name: origin-secrets
          secret:
            secretName: tracer
            defaultMode: 0440
            items:
              - { key: read_token, path: read_token }
              - { key: mqtt_packager, path: mqtt_packager }
        - { name: packager, emptyDir: {} }
        - { name: scratch, emptyDir: {} }
        - { name: origin, persistentVolumeClaim: { claimName: tracer-origin } }
---
apiVersion: v1
kind: Service
metadata:
  name: tracer-stream
spec:
  selector: { app: tracer-stream }
  # The push must still reach the encoder while the origin's container restarts.
  publishNotReadyAddresses: true
  ports:
    - { name: rtmp, port: 1935, targetPort: rtmp }
---
# The encoder checks no stream key, so only pods with this label may push. For a source outside the cluster, add an ipBlock.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tracer-stream
spec:
  podSelector:
    matchLabels: { app: tracer-stream }
  ingress:
    - from:
        - podSelector:
            matchLabels: { tracer-push: allowed }
      ports: [{ port: 1935 }]
    - ports: [{ port: 9101 }, { port: 9102 }]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tracer-watcher
spec:
  replicas: 2
  selector:
    matchLabels: { app: tracer-watcher }
  template:
    metadata:
      labels: { app: tracer-watcher }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: watcher
          image: tracer-video:0.1.0
          # The defaults come from the node, and not from the resources below. Each event's cache takes a further 2 GiB.
          args: [watcher, --origin, /srv/origin, --most-sources, "100", --cores, "2", --memory-megabytes, "5120", --metrics, "0.0.0.0:9103"]
          envFrom:
            - configMapRef: { name: tracer-video }
          env:
            - { name: TRACER_MQTT, value: "mqtt://detector@mosquitto:1883" }
            - { name: TRACER_MQTT_PASSWORD_FILE, value: /run/secrets/mqtt_detector }
            - { name: TRACER_WATCHER_TOKEN_FILE, value: /run/secrets/watcher_token }
          ports:
            - { name: watcher-metrics, containerPort: 9103 }
          resources:
            requests: { cpu: "2", memory: 8Gi }
            limits: { memory: 8Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: watcher-secrets, mountPath: /run/secrets, readOnly: true }
            - { name: scratch, mountPath: /tmp, subPath: watcher }
            - { name: origin, mountPath: /srv/origin, readOnly: true }
      volumes:
        - name: watcher-secrets
          secret:
            secretName: tracer
            defaultMode: 0440
            items:
              - { key: watcher_token, path: watcher_token }
              - { key: mqtt_detector, path: mqtt_detector }
        - { name: scratch, emptyDir: {} }
        - { name: origin, persistentVolumeClaim: { claimName: tracer-origin } }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tracer-edge
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app: tracer-edge }
  template:
    metadata:
      labels: { app: tracer-edge }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: edge
          image: tracer-edge:0.1.0
          args: [--origin, /srv/origin, --listen, "0.0.0.0:8081", --workers, "2"]
          envFrom:
            - configMapRef: { name: tracer-video }
          env:
            - { name: TRACER_EDGE_TOKEN_FILE, value: /run/secrets/edge_token }
            - { name: TRACER_TOKEN_MAC_KEY_FILE, value: /run/secrets/token_mac_key }
            - { name: TRACER_TOKEN_PATTERN_KEY_FILE, value: /run/secrets/token_pattern_key }
          ports:
            - { name: http, containerPort: 8081 }
          resources:
            requests: { cpu: "2", memory: 1Gi }
            limits: { memory: 1Gi }
          readinessProbe:
            tcpSocket: { port: http }
            periodSeconds: 2
          lifecycle:
            # Viewers' requests still arrive until every node knows that the pod is terminating.
            preStop: { exec: { command: [sleep, "5"] } }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: edge-secrets, mountPath: /run/secrets, readOnly: true }
            - { name: scratch, mountPath: /tmp, subPath: edge }
            - { name: origin, mountPath: /srv/origin, readOnly: true }
            - { name: state, mountPath: /var/lib/tracer-edge }
      volumes:
        - name: edge-secrets
          secret:
            secretName: tracer
            defaultMode: 0440
            items:
              - { key: edge_token, path: edge_token }
              - { key: token_mac_key, path: token_mac_key }
              - { key: token_pattern_key, path: token_pattern_key }
        - { name: state, emptyDir: {} }
        - { name: scratch, emptyDir: {} }
        - { name: origin, persistentVolumeClaim: { claimName: tracer-origin } }
---
apiVersion: v1
kind: Service
metadata:
  name: tracer-edge
spec:
  selector: { app: tracer-edge }
  ports:
    - { name: http, port: 8081, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tracer-edge
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: tracer-edge }
