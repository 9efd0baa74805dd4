importScripts('/push/pushfan-sw.js');
