# The service on one NVIDIA GPU. Set `image` to where you have pushed docker/Dockerfile.cuda, and first make the keys:
#   kubectl create secret generic wickgraph --from-literal=keys=KEY
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: wickgraph-gpu
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 10Gi
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: wickgraph-gpu
spec:
  replicas: 1 # more need a ReadWriteMany volume with working locks
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: wickgraph-gpu
  template:
    metadata:
      labels:
        app.kubernetes.io/name: wickgraph-gpu
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 610 # WICKGRAPH_MAX_SECONDS, and a little more
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      tolerations:
        - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
      containers:
        - name: wickgraph
          image: wickgraph:cuda
          ports:
            - name: http
              containerPort: 8000
          env:
            - name: WICKGRAPH_API_KEYS
              valueFrom:
                secretKeyRef:
                  name: wickgraph
                  key: keys
            - name: WICKGRAPH_MAX_MEMORY_BYTES # 12 GiB; the container's limit leaves room for the idle processes
              value: "12884901888"
          resources:
            requests:
              cpu: "4"
              memory: 24Gi
            limits:
              cpu: "4"
              memory: 24Gi
              nvidia.com/gpu: 1
          startupProbe:
            httpGet:
              path: /v2/health/ready
              port: http
            periodSeconds: 1
            failureThreshold: 300
          readinessProbe:
            httpGet:
              path: /v2/health/ready
              port: http
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet:
              path: /v2/health/live
              port: http
            timeoutSeconds: 3
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /data
            - name: scratch
              mountPath: /tmp
      volumes:
        - name: data
          persistentVolumeClaim:
            claimName: wickgraph-gpu
        - name: scratch
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: wickgraph-gpu
spec:
  selector:
    app.kubernetes.io/name: wickgraph-gpu
  ports:
    - name: http
      port: 8000
      targetPort: http
